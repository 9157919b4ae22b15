//! Publishing to NATS. A client library reconnects and buffers on its own, which would hide from our queue what has
//! really arrived; the part of the protocol that a publisher needs is four verbs.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::config::{DEFAULT_TIMEOUT, NatsTarget};
use crate::model::Result;
use crate::outbound::bad_gateway;

const BATCH: usize = 256;
const MAX_LINE: u64 = 64 << 10;

pub struct Nats {
    target: NatsTarget,
    inbox: String,
    connection: Option<BufReader<TcpStream>>,
}

async fn read_line(connection: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut line = String::new();
    (&mut *connection).take(MAX_LINE).read_line(&mut line).await?;
    line.strip_suffix("\r\n")
        .map(str::to_owned)
        .ok_or_else(|| io::Error::other("the server closed the connection"))
}

impl Nats {
    pub fn new(target: NatsTarget) -> Self {
        Self { target, inbox: format!("_INBOX.{:032x}", fastrand::u128(..)), connection: None }
    }

    pub async fn publish(&mut self, messages: &[&str]) -> Result<usize> {
        let batch = &messages[..messages.len().min(BATCH)];
        let published = tokio::time::timeout(DEFAULT_TIMEOUT, self.exchange(batch))
            .await
            .map_err(io::Error::from)
            .flatten();
        published.map(|()| batch.len()).map_err(|error| bad_gateway(format_args!("NATS: {error}")))
    }

    async fn connect(&self) -> io::Result<BufReader<TcpStream>> {
        let mut connection = BufReader::new(TcpStream::connect(&self.target.address).await?);
        if !read_line(&mut connection).await?.starts_with("INFO ") {
            return Err(io::Error::other("this is no NATS server"));
        }
        let mut options = serde_json::json!({
            "verbose": false, "name": "bucketgate", "protocol": 1, "headers": true, "no_responders": true,
        });
        match (&self.target.user, &self.target.password) {
            (Some(user), password) => {
                (options["user"], options["pass"]) = (user.as_str().into(), serde_json::to_value(password)?)
            }
            (None, Some(token)) => options["auth_token"] = token.expose().into(),
            (None, None) => {}
        }
        connection.write_all(format!("CONNECT {options}\r\nSUB {} 1\r\n", self.inbox).as_bytes()).await?;
        Ok(connection)
    }

    /// Publishes, and waits until the server has it all: for its PONG, or with JetStream for each acknowledgement.
    async fn exchange(&mut self, batch: &[&str]) -> io::Result<()> {
        // Put back only after success, so that any failure starts afresh.
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let reply_to = if self.target.jetstream { format!(" {}", self.inbox) } else { String::new() };
        let start = format!("PUB {}{reply_to} ", self.target.subject);
        let mut commands =
            String::with_capacity(batch.iter().map(|message| start.len() + message.len() + 32).sum());
        for message in batch {
            commands.extend([&start, itoa::Buffer::new().format(message.len()), "\r\n", message, "\r\n"]);
        }
        commands.push_str("PING\r\n");
        connection.write_all(commands.as_bytes()).await?;
        let mut awaited = 1 + if self.target.jetstream { batch.len() } else { 0 };
        while awaited > 0 {
            let line = read_line(&mut connection).await?;
            match line.split(' ').next() {
                Some("PONG") => awaited -= 1,
                Some("PING") => connection.write_all(b"PONG\r\n").await?,
                Some("MSG") => {
                    let answer: serde_json::Value = serde_json::from_str(&read_line(&mut connection).await?)?;
                    answer
                        .get("seq")
                        .filter(|_| answer.get("error").is_none())
                        .ok_or_else(|| io::Error::other("the stream refused a message"))?;
                    awaited -= 1;
                }
                Some("HMSG") => return Err(io::Error::other("no stream takes this subject")),
                Some("-ERR") => return Err(io::Error::other(line)),
                _ => {}
            }
        }
        self.connection = Some(connection);
        Ok(())
    }
}
