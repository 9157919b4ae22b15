//! The three kinds of target.

use std::sync::Arc;

use hmac::{Hmac, Mac};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST};
use pingora_http::RequestHeader;

use super::message::RECORDS;
use super::nats::Nats;
use crate::config::{DEFAULT_TIMEOUT, Destination, HttpTarget, TargetConfig};
use crate::model::identity::Secret;
use crate::model::time::Timestamp;
use crate::model::{Result, S3Error, sigv4, stream};
use crate::outbound::{Keys, Transport, bad_gateway};

/// Records in one POST to a webhook.
const WEBHOOK_BATCH: usize = 100;
/// SQS's limit on a batch.
const SQS_BATCH: usize = 10;

pub enum Sink {
    Webhook(Poster, Secret),
    Sqs(Poster, Keys, String),
    Nats(Nats),
}

pub struct Poster {
    transport: Arc<Transport>,
    target: HttpTarget,
}

impl Poster {
    pub fn new(target: &HttpTarget, timeout: std::time::Duration) -> Result<Self, String> {
        Ok(Self {
            transport: Transport::new(&target.endpoint, target.ca_file.as_deref(), timeout)?,
            target: target.clone(),
        })
    }

    /// Posts JSON to a webhook.
    pub async fn post_signed(&self, secret: &Secret, body: &str) -> Result<()> {
        let time = Timestamp::now().as_second().to_string();
        let mac = sigv4::keyed::<Hmac<sha2::Sha256>>(secret.expose().as_bytes())
            .chain_update(&time)
            .chain_update(".")
            .chain_update(body);
        let sign = |head: &mut RequestHeader| {
            head.append_header("x-bucketgate-timestamp", &time)?;
            head.append_header(
                "x-bucketgate-signature",
                format!("sha256={}", hex::encode(mac.finalize().into_bytes())),
            )
            .map(drop)
        };
        self.post("application/json", body.as_bytes(), sign).await.map(drop)
    }

    /// Posts a body, signed by `sign`, and gives the answer's.
    async fn post(
        &self,
        content_type: &str,
        body: &[u8],
        sign: impl FnOnce(&mut RequestHeader) -> pingora_core::Result<()>,
    ) -> Result<Vec<u8>> {
        let mut head = RequestHeader::build_no_case("POST", self.target.path.as_bytes(), None)
            .map_err(S3Error::internal)?;
        for (name, value) in [
            (HOST, &*self.target.endpoint.host),
            (CONTENT_TYPE, content_type),
            (CONTENT_LENGTH, &body.len().to_string()),
        ] {
            head.append_header(name, value).map_err(S3Error::internal)?;
        }
        sign(&mut head).map_err(S3Error::internal)?;
        let mut exchange = self.transport.begin(&self.target.endpoint.name, head).await?;
        exchange.write(body).await?;
        let mut reply = exchange.reply().await?;
        if !(200..300).contains(&reply.status()) {
            return Err(bad_gateway(format_args!("the target answered {}", reply.status())));
        }
        Ok(stream::collect(&mut reply, 64 << 10).await.unwrap_or_default())
    }
}

impl Sink {
    pub fn new(config: &TargetConfig) -> Result<Self, String> {
        Ok(match &config.destination {
            Destination::Webhook { http, secret } => {
                Self::Webhook(Poster::new(http, DEFAULT_TIMEOUT)?, secret.clone())
            }
            Destination::Sqs { http, key, region } => {
                Self::Sqs(Poster::new(http, DEFAULT_TIMEOUT)?, Keys::new(key.clone(), None), region.clone())
            }
            Destination::Nats(settings) => Self::Nats(Nats::new(settings.clone())),
        })
    }

    /// Delivers the first of `messages`, and perhaps more. Gives how many.
    pub async fn send(&mut self, messages: &[&str]) -> Result<usize> {
        match self {
            Self::Nats(nats) => nats.publish(messages).await,
            Self::Webhook(poster, secret) => {
                let records: Vec<&str> = messages
                    .iter()
                    .take(WEBHOOK_BATCH)
                    .map_while(|line| line.strip_prefix(RECORDS.0)?.strip_suffix(RECORDS.1))
                    .collect();
                let body = if records.is_empty() {
                    messages[0].to_owned()
                } else {
                    [RECORDS.0, &records.join(","), RECORDS.1].concat()
                };
                poster.post_signed(secret, &body).await.map(|()| records.len().max(1))
            }
            Self::Sqs(poster, keys, region) => {
                let batch = &messages[..messages.len().min(SQS_BATCH)];
                let url = format!("{}{}", poster.target.endpoint, poster.target.path);
                let mut fields =
                    [("Action", "SendMessageBatch"), ("Version", "2012-11-05"), ("QueueUrl", &url)]
                        .map(|(name, value)| (name.to_owned(), value.to_owned()))
                        .to_vec();
                for (message, number) in batch.iter().zip(1..) {
                    let name = |field| format!("SendMessageBatchRequestEntry.{number}.{field}");
                    fields.extend([
                        (name("Id"), format!("m{number}")),
                        (name("MessageBody"), (*message).to_owned()),
                    ]);
                }
                let body = sigv4::canonical_query(
                    fields.iter().map(|(name, value)| (name.as_str(), value.as_str())),
                );
                let hash = sigv4::sha256_hex(body.as_bytes());
                let sign = |head: &mut RequestHeader| {
                    keys.sign(head, region, "sqs", &String::from_utf8_lossy(&hash))
                };
                let answer = poster.post("application/x-www-form-urlencoded", body.as_bytes(), sign).await?;
                // A batch can fail in part under a 200.
                let accepted = memchr::memmem::find_iter(&answer, b"<SendMessageBatchResultEntry>").count();
                if accepted == batch.len() {
                    Ok(accepted)
                } else {
                    Err(bad_gateway("the queue did not accept the whole batch"))
                }
            }
        }
    }
}
