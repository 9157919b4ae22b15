//! PutObject and UploadPart.

use super::{Call, checksum_headers};
use crate::model::Result;
use crate::model::stream::ByteStream;
use crate::model::upload::Upload;
use crate::ops;
use crate::wire::{Response, params};

pub async fn object(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.place().await?;
    let attributes = params::attributes(params::header_text(call.head))?;
    let conditions = params::write_conditions(call.head)?;
    let mut body = Upload::new(body, params::upload_claims(call.head, call.chunked)?)?;
    let info = ops::object::put(call.service(), &permit, &mut body, attributes, conditions).await?;
    let mut response = Response::new(200);
    response.header("ETag", info.etag.quoted());
    checksum_headers(&mut response, info.checksum, info.checksum);
    Ok(response)
}

pub async fn part(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.place().await?;
    let number = params::part_number(call.query("partNumber").unwrap_or(""))?;
    let claims = params::upload_claims(call.head, call.chunked)?;
    let part =
        ops::multipart::put_part(call.service(), &permit, call.upload_id(), number, body, claims).await?;
    let mut response = Response::new(200);
    response.header("ETag", part.etag.quoted());
    checksum_headers(&mut response, part.checksum, None);
    Ok(response)
}
