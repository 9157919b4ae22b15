//! A bucket's configurations that go by ids, and its metadata table.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::Deserialize;

use super::Call;
use super::list::{decode_token, encode_token};
use crate::catalog::BucketSettings;
use crate::model::operation::Op;
use crate::model::settings::Named;
use crate::model::settings::reports::Journal;
use crate::model::stream::ByteStream;
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result};
use crate::ops::features::{self, Shelf};
use crate::ops::{journal, tiering};
use crate::wire::Response;

const PAGE: usize = 100;

/// Gets, lists, sets or removes configurations of one kind.
pub async fn named<T: Named>(
    call: &Call<'_>,
    body: &mut dyn ByteStream,
    shelf: Shelf<T>,
) -> Result<Response> {
    let (permit, id) = (call.bucket().await?, call.query("id"));
    if call.head.method != http::Method::GET {
        if call.op == Op::PutBucketIntelligentTieringConfiguration {
            tiering::require_own_files(&permit)?;
        }
        let (status, wanted) = call.setting(body, T::ROOTS[0]).await?;
        return features::set_named(call.service(), &permit, shelf, id.unwrap_or("").to_owned(), wanted)
            .await
            .map(|()| Response::new(status));
    }
    let all = std::mem::take(shelf(&mut BucketSettings::clone(&permit.settings)));
    match id {
        Some(id) => {
            Xml::serialized(T::ROOTS[0], all.get(id).ok_or(Code::NoSuchConfiguration)?).map(Response::xml)
        }
        None => list(&all, call.query("continuation-token")),
    }
}

fn list<T: Named>(all: &BTreeMap<String, T>, token: Option<&str>) -> Result<Response> {
    let mut rest = all.range((Bound::Excluded(decode_token(token.unwrap_or(""))?), Bound::Unbounded));
    let page: Vec<_> = rest.by_ref().take(PAGE).collect();
    let next = rest.next().and(page.last()).map(|(id, _)| encode_token(id));
    let documents = page
        .iter()
        .map(|(_, each)| Xml::serialized(T::ROOTS[0], each).map(Xml::into_string))
        .collect::<Result<Vec<_>>>()?;
    Ok(Response::xml(Xml::document(T::ROOTS[1], |xml| {
        xml.text("IsTruncated", next.is_some())
            .optional("ContinuationToken", token)
            .optional("NextContinuationToken", next);
        for document in &documents {
            xml.element(T::ROOTS[0], |xml| xml.embed(document));
        }
    })))
}

#[derive(Deserialize)]
struct MetadataTableConfiguration {
    #[serde(rename = "S3TablesDestination")]
    destination: Journal,
}

pub async fn set_table(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, wanted) = match call.op {
        Op::DeleteBucketMetadataTableConfiguration => (204, None),
        _ => (
            200,
            Some(
                xml::parse::<MetadataTableConfiguration>(
                    &call.document(body).await?,
                    &["MetadataTableConfiguration"],
                )?
                .destination,
            ),
        ),
    };
    journal::configure(call.service(), &permit, wanted).await.map(|()| Response::new(status))
}

pub async fn table(call: &Call<'_>) -> Result<Response> {
    let permit = call.bucket().await?;
    let table = permit.settings.journal.as_ref().ok_or(Code::MetadataTableConfigurationNotFound)?;
    let fault = journal::admit(call.service(), &permit, table, "next.parquet").await.err();
    Ok(Response::xml(Xml::document("GetBucketMetadataTableConfigurationResult", |xml| {
        xml.element("MetadataTableConfigurationResult", |xml| {
            xml.element("S3TablesDestinationResult", |xml| {
                xml.text("TableBucketArn", &table.table_bucket_arn).text("TableName", &table.table_name);
                xml.text("TableArn", format_args!("{}/table/{}", table.table_bucket_arn, table.table_name))
                    .text("TableNamespace", Journal::NAMESPACE);
            });
        });
        xml.text("Status", if fault.is_some() { "FAILED" } else { "ACTIVE" });
        if let Some(fault) = fault {
            xml.element("Error", |xml| {
                xml.text("ErrorCode", fault.code().name()).text("ErrorMessage", fault.message());
            });
        }
    })))
}
