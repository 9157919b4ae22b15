//! Fuzz targets for the parsers of bodies.

use http::{HeaderMap, HeaderValue, Method};

use super::form::{Form, as_headers};
use crate::model::fuzz::{Pieces, at_once};
use crate::model::head::Head;
use crate::model::{S3Error, stream};

pub fn form(input: &[u8]) {
    let headers = HeaderMap::from_iter([(
        http::header::CONTENT_TYPE,
        HeaderValue::from_static("multipart/form-data; boundary=b"),
    )]);
    let _ = at_once(async {
        let (head, mut body) = (Head::new(&Method::POST, "/b", "host", &headers)?, Pieces::of(input));
        let (fields, mut file) = Form::open(&head, &mut body).await?;
        as_headers(&fields, &head)?;
        let file = stream::collect(&mut file, usize::MAX).await?;
        assert!(memchr::memmem::find(input, &file).is_some());
        Ok::<_, S3Error>(())
    });
}

pub fn dime(input: &[u8]) {
    let _ = at_once(async {
        let mut wire = Pieces::of(input);
        let mut reader = super::soap::dime::Reader::open(&mut wire).await?;
        stream::collect(&mut reader, usize::MAX).await?;
        reader.attachment().await?;
        stream::collect(&mut reader, usize::MAX).await
    });
}

pub fn soap(input: &[u8]) {
    if let Ok((_, op, message)) = super::soap::request::parse(input) {
        let _ = (message.headers(op), message.body(op), message.query());
    }
}

pub fn announce(input: &[u8]) {
    super::torrent::announce_in(&String::from_utf8_lossy(input)).map(super::torrent::Announce::parse);
}

pub fn peer(mut input: &[u8]) {
    while let Ok((index, range)) = at_once(super::torrent::peer::next_request(&mut input, 300_000)) {
        assert!(index * crate::ops::torrent::PIECE + range.end as u64 <= 300_000);
    }
}
