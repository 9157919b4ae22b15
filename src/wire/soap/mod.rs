//! The SOAP API at `/soap`. Each request is turned into its REST twin, and that one's answer into an envelope.

pub(super) mod dime;
pub(super) mod request;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_TYPE, REFERER, USER_AGENT};

use self::request::Message;
use super::address::Address;
use super::{Body, Response, Scene};
use crate::auth::{PayloadRule, Proof};
use crate::model::head::Head;
use crate::model::object::StoredHeader;
use crate::model::operation::{Op, Target};
use crate::model::stream::{self, ByteStream};
use crate::model::time::{Timestamp, iso_date, parse_http_date};
use crate::model::xml::{self, Xml};
use crate::model::{BucketName, Code, ObjectKey, Result, S3Error};
use crate::record::Record;

const ENVELOPE: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const XML: &str = "text/xml; charset=utf-8";
const MAX_INLINE: usize = 1 << 20;
/// Room for the most inline data, in Base64 with line breaks.
const MAX_ENVELOPE: usize = 2 << 20;

fn has_type(head: &Head<'_>, wanted: &str) -> bool {
    head.header(CONTENT_TYPE).is_some_and(|name| name.to_ascii_lowercase().starts_with(wanted))
}

/// A bucket named `soap` keeps all its requests: none of them looks like these.
pub fn is_for_us(head: &Head<'_>) -> bool {
    matches!(head.path, "/soap" | "/soap/")
        && match *head.method {
            Method::POST => head.query.iter().next().is_none() && !has_type(head, "multipart/form-data"),
            _ => head.query.iter().any(|(name, _)| name.eq_ignore_ascii_case("wsdl")),
        }
}

pub async fn handle(
    scene: &Scene<'_>,
    head: &Head<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Response {
    if head.method != Method::POST {
        let location = xml::escape(&format!("{}://{}/soap", scene.origin.scheme(), scene.origin.host));
        return Response::text(200, XML, include_str!("s3.wsdl").replace("@LOCATION@", &location));
    }
    record.soap = Some("Unknown");
    let error = match attempt(scene, head, body, record).await {
        Ok(response) => return response,
        Err(error) => error,
    };
    scene.charge_failure(&error, record).await;
    let fault = envelope(|xml| {
        xml.element("soapenv:Fault", |xml| {
            let side = if error.code().status() < 500 { "Client" } else { "Server" };
            xml.text("faultcode", format_args!("soapenv:{side}.{}", error.code().name()))
                .text("faultstring", error.message());
            xml.element("detail", |xml| {
                for (element, value) in error.details() {
                    xml.text(element, value);
                }
                xml.text("RequestId", record.id.as_str());
            });
        });
    });
    record.error = Some(error);
    Response::text(500, XML, fault)
}

fn envelope(content: impl FnOnce(&mut Xml)) -> String {
    let namespace = " xmlns:soapenv=\"http://schemas.xmlsoap.org/soap/envelope/\"";
    let body = |xml: &mut Xml| {
        xml.element("soapenv:Body", content);
    };
    Xml::with_attributes("soapenv:Envelope", namespace, body).into_string()
}

async fn attempt(
    scene: &Scene<'_>,
    real: &Head<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    let mut attached = None;
    let text = match has_type(real, "application/dime") {
        true => stream::collect(attached.insert(dime::Reader::open(body).await?), MAX_ENVELOPE).await,
        false => stream::collect(body, MAX_ENVELOPE).await,
    };
    let too_long = |error: S3Error| {
        if error.code() == Code::MaxMessageLengthExceeded { Code::InlineDataTooLarge.into() } else { error }
    };
    let (name, op, mut message) = request::parse(&text.map_err(too_long)?)?;
    let op = if op == Op::GetObject && !message.get_data { Op::HeadObject } else { op };
    let target = op.row().target;
    let address = Address::new(
        (target != Target::Service).then(|| BucketName::new(message.bucket.trim())).transpose()?,
        (target == Target::Object).then(|| ObjectKey::new(&message.key)).transpose()?,
    );
    (record.soap, record.op, record.bucket, record.key) =
        (Some(name), Some(op), address.bucket.clone(), address.key.clone());
    let twin = Twin { scene, real, name, op, address };
    let mut answer = match (name, &mut attached) {
        ("PutObject", None) => Err(Code::MissingAttachment.into()),
        ("PutObject", Some(reader)) => {
            reader.attachment().await?;
            twin.call(&message, reader, record).await
        }
        _ => twin.call(&message, &mut message.body(op)?, record).await,
    };
    let failed = answer.as_ref().is_err_and(|error| error.code() == Code::PreconditionFailed);
    if failed
        && target == Target::Object
        && !op.row().action.writes()
        && message.return_complete_object_on_condition_failure
        && message.has_range()
    {
        message.widen();
        answer = twin.call(&message, &mut Bytes::new(), record).await;
    }
    twin.reply(&message, answer?).await
}

struct Twin<'a> {
    scene: &'a Scene<'a>,
    real: &'a Head<'a>,
    name: &'static str,
    op: Op,
    address: Address,
}

async fn whole(body: Body, limit: usize) -> Result<Vec<u8>> {
    match body {
        Body::Stream { first, mut rest, .. } => {
            Ok([&first[..], &stream::collect(&mut *rest, limit).await?].concat())
        }
        Body::Bytes(bytes) => Ok(bytes.into()),
        Body::Omitted(_) => Ok(Vec::new()),
    }
}

fn write_status(xml: &mut Xml, status: u16) {
    xml.text("Code", status).optional(
        "Description",
        http::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason()),
    );
}

impl Twin<'_> {
    async fn call(
        &self,
        message: &Message,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Result<Response> {
        let proof = match [&message.access_key, &message.timestamp, &message.signature]
            .map(|text| text.as_deref().map(str::trim))
        {
            [None, _, None] => Proof { signer: None, payload: PayloadRule::Unchecked },
            _ if !self.scene.origin.secure => {
                return Err(Code::InvalidRequest.with("SOAP requests must be made over an HTTPS connection."));
            }
            [Some(key), Some(time), Some(signature)] => {
                self.scene.verifier().verify_soap(self.name, [key, time, signature])?
            }
            _ => return Err(Code::MissingSecurityElement.into()),
        };
        let charges =
            |name: &str| self.scene.catalog.bucket(name).is_some_and(|bucket| bucket.settings.requester_pays);
        if self.address.bucket.as_deref().is_some_and(charges) || charges(&message.source_bucket) {
            return Err(Code::AccessDenied.with("A requester-pays bucket cannot be used through SOAP."));
        }
        let mut headers = message.headers(if self.op == Op::HeadObject { Op::GetObject } else { self.op })?;
        headers.extend(
            [REFERER, USER_AGENT]
                .into_iter()
                .filter_map(|name| Some((name.clone(), self.real.sent.get(name)?.clone()))),
        );
        let (method, target) =
            (self.op.row().method.parse().map_err(S3Error::internal)?, format!("/?{}", message.query()));
        let head = Head::new(&method, &target, self.real.host, &headers)?;
        self.scene.call((self.op, &head, &self.address), proof, None, body, record).await
    }

    /// An envelope with `<NameResponse><inner>content</inner></NameResponse>`.
    fn wrap(&self, content: impl FnOnce(&mut Xml)) -> String {
        let outer = [self.name, "Response"].concat();
        let inner = if self.name == "GetObjectExtended" { "GetObjectResponse" } else { &outer };
        envelope(|xml| {
            xml.tagged(&outer, xml::NAMESPACE, |xml| {
                if self.op != Op::PutBucketLogging {
                    xml.element(inner, content);
                }
            });
        })
    }

    async fn reply(&self, message: &Message, mut answer: Response) -> Result<Response> {
        let body = std::mem::replace(&mut answer.body, Body::Omitted(0));
        let text = match self.op {
            Op::GetObject | Op::HeadObject => return self.object(message, answer, body).await,
            Op::CreateBucket => self.wrap(|xml| {
                xml.text("Bucket", message.bucket.trim());
            }),
            Op::PutObject => self.wrap(|xml| {
                xml.optional("ETag", answer.header_value("ETag"))
                    .text("LastModified", iso_date(Timestamp::now()));
            }),
            _ => match String::from_utf8_lossy(&whole(body, MAX_ENVELOPE).await?) {
                document if document.is_empty() => self.wrap(|xml| write_status(xml, answer.status)),
                document if document.ends_with("</Error>") => {
                    return Err(S3Error::internal("the copy failed late"));
                }
                document => self.wrap(|xml| xml.embed(&document)),
            },
        };
        Ok(Response::text(200, XML, text))
    }

    async fn object(&self, message: &Message, answer: Response, body: Body) -> Result<Response> {
        let describe = |answer: &Response, data: Option<Vec<u8>>| {
            self.wrap(|xml| {
                xml.element("Status", |xml| write_status(xml, answer.status));
                for (name, value) in answer.headers().filter(|_| message.get_metadata) {
                    if let Some(name) =
                        name.strip_prefix("x-amz-meta-").or(StoredHeader::from_name(name).map(|_| name))
                    {
                        xml.element("Metadata", |xml| {
                            xml.text("Name", name).text("Value", value);
                        });
                    }
                }
                xml.optional("Data", data.map(|data| BASE64_STANDARD.encode(data)));
                xml.optional(
                    "LastModified",
                    answer.header_value("Last-Modified").and_then(parse_http_date).map(iso_date),
                );
                xml.optional("ETag", answer.header_value("ETag"));
            })
        };
        match body {
            Body::Stream { length: Some(length), first, rest } if !message.inline_data => {
                let (length, first, rest) = dime::Writer::new(&describe(&answer, None), length, first, rest);
                let mut response = Response::text(200, "application/dime", String::new());
                response.body = Body::Stream { length: Some(length), first, rest: Box::new(rest) };
                Ok(response)
            }
            Body::Stream { length: Some(length), .. } if length > MAX_INLINE as u64 => {
                Err(Code::InlineDataTooLarge.into())
            }
            Body::Stream { .. } => {
                let data = whole(body, MAX_INLINE).await?;
                Ok(Response::text(200, XML, describe(&answer, Some(data))))
            }
            _ => Ok(Response::text(200, XML, describe(&answer, None))),
        }
    }
}
