//! Fuzz targets for the parsers of bodies.

use http::{HeaderMap, HeaderValue, Method};

use super::form::{Form, as_headers};
use crate::fuzz::{Pieces, at_once};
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
