//! A small SigV2 client for one bucket on one connection. It sends keys as they are, where an HTTP
//! library would tidy `..` and `//` away.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use sha1::Sha1;

pub const ACCESS_KEY: &str = "AKIAMODEL00000000000";
pub const SECRET_KEY: &str = "model-secret-model-secret-model-secret00";

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
const SUBRESOURCES: [&str; 3] = ["partNumber", "uploadId", "uploads"];

/// Query parameters or headers, sorted by name as the string to sign wants them.
pub type Pairs<'a> = &'a [(&'a str, &'a str)];

pub struct Client {
    connection: Option<BufReader<TcpStream>>,
    address: SocketAddr,
    bucket: String,
}

pub struct Response {
    pub status: u16,
    pub body: Vec<u8>,
    headers: BTreeMap<String, String>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub fn xml<T: DeserializeOwned>(&self) -> T {
        let text = String::from_utf8_lossy(&self.body);
        assert_eq!(self.status, 200, "{text}");
        quick_xml::de::from_str(&text).unwrap_or_else(|error| panic!("{error} in {text}"))
    }
}

impl Client {
    pub fn new(address: SocketAddr, bucket: &str) -> Self {
        Self { connection: None, address, bucket: bucket.to_owned() }
    }

    pub fn path(&self, key: &str) -> String {
        format!("/{}/{}", self.bucket, utf8_percent_encode(key, ESCAPED))
    }

    pub fn send(&mut self, method: &str, key: &str, query: Pairs, headers: Pairs, body: &[u8]) -> Response {
        let head = self.signed_head(method, key, query, headers, body.len());
        let mut connection = self.connection.take().unwrap_or_else(|| connect(self.address));
        connection.get_mut().write_all(&[head.as_bytes(), body].concat()).unwrap();
        let response = read_response(&mut connection, method != "HEAD");
        if response.header("connection") != Some("close") {
            self.connection = Some(connection);
        }
        response
    }

    fn signed_head(&self, method: &str, key: &str, query: Pairs, headers: Pairs, length: usize) -> String {
        let (path, date) = (self.path(key), httpdate::fmt_http_date(SystemTime::now()));
        let mut to_sign = format!("{method}\n\n\n{date}\n");
        let mut head = format!("{method} {path}{} HTTP/1.1\r\n", query_string(query.iter()));
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
            if name.starts_with("x-amz-") {
                to_sign += &format!("{name}:{value}\n");
            }
        }
        to_sign += &path;
        to_sign += &query_string(query.iter().filter(|(name, _)| SUBRESOURCES.contains(name)));

        let mac = Hmac::<Sha1>::new_from_slice(SECRET_KEY.as_bytes()).unwrap().chain_update(to_sign);
        let signature = BASE64_STANDARD.encode(mac.finalize().into_bytes());
        head += &format!("host: {}\r\ndate: {date}\r\ncontent-length: {length}\r\n", self.address);
        head + &format!("authorization: AWS {ACCESS_KEY}:{signature}\r\n\r\n")
    }
}

fn query_string<'a>(pairs: impl Iterator<Item = &'a (&'a str, &'a str)>) -> String {
    let mut text = String::new();
    for (name, value) in pairs {
        text.push(if text.is_empty() { '?' } else { '&' });
        text += name;
        if !value.is_empty() {
            text += &format!("={}", utf8_percent_encode(value, ESCAPED));
        }
    }
    text
}

fn connect(address: SocketAddr) -> BufReader<TcpStream> {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    BufReader::new(stream)
}

fn read_response(from: &mut impl BufRead, may_have_body: bool) -> Response {
    let status = read_line(from).split(' ').nth(1).expect("a status line").parse().unwrap();
    let mut response = Response { status, body: Vec::new(), headers: BTreeMap::new() };
    while let Some((name, value)) = read_line(from).split_once(':') {
        response.headers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
    }
    if !may_have_body || status == 204 {
        return response;
    }
    if let Some(length) = response.header("content-length") {
        response.body = vec![0; length.parse().unwrap()];
        from.read_exact(&mut response.body).unwrap();
        return response;
    }
    assert_eq!(response.header("transfer-encoding"), Some("chunked"));
    loop {
        let length = u64::from_str_radix(&read_line(from), 16).unwrap();
        from.by_ref().take(length).read_to_end(&mut response.body).unwrap();
        read_line(from);
        if length == 0 {
            return response;
        }
    }
}

fn read_line(from: &mut impl BufRead) -> String {
    let mut line = String::new();
    assert_ne!(from.read_line(&mut line).unwrap(), 0, "the gateway closed the connection");
    line.trim_end().to_owned()
}
