//! Listing upstream buckets and keys.

use http::Method;

use super::client::Request;
use super::documents::{self, BucketList, Listing};
use super::{S3, is_ambiguous, split_source};
use crate::model::listing::{ListQuery, Page};
use crate::model::object::ObjectInfo;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Result, uri};
use crate::outbound::bad_gateway;

/// The most pages of the upstream's that are read for one of ours.
const MAX_PAGES: usize = 100;

impl Listing {
    /// A listed name without the mapped prefix `root`. `None` for one that the query did not ask for.
    pub fn our_key(&self, listed: &str, root: &str, query: &ListQuery) -> Option<String> {
        let decoded =
            if self.encoding_type == "url" { uri::decode_form(listed).ok()? } else { listed.into() };
        decoded
            .strip_prefix(root)
            .filter(|key| !key.is_empty() && key.starts_with(&query.prefix))
            .map(str::to_owned)
    }

    pub fn prefixes<'a>(&'a self, root: &'a str, query: &'a ListQuery) -> impl Iterator<Item = String> + 'a {
        let ours = self.common_prefixes.iter().filter_map(|common| self.our_key(&common.prefix, root, query));
        ours.filter(|prefix| *prefix > query.after)
    }
}

impl S3 {
    /// The start of a listing's request, and the mapped prefix. `None` if no key here can have the query's prefix.
    pub(super) async fn listing(&self, source: &str, query: &ListQuery) -> Result<Option<(Request, String)>> {
        let (bucket, root) = split_source(source);
        // The prefix may end in the middle of a name.
        if is_ambiguous(&format!("{}x", query.prefix)) && !self.client.takes_keys_literally(bucket).await? {
            return Ok(None);
        }
        let request = Request::new(Method::GET, bucket, String::new()).query("encoding-type", "url");
        let request = request
            .query_some("prefix", &[&root, query.prefix.as_str()].concat())
            .query_some("delimiter", &query.delimiter);
        Ok(Some((request, root)))
    }

    pub(super) async fn list_objects(&self, source: &str, query: &ListQuery) -> Result<Page<ObjectInfo>> {
        let (mut page, mut token) = (Page::default(), String::new());
        for _ in 0..MAX_PAGES {
            let Some((request, root)) = self.listing(source, query).await? else { return Ok(page) };
            let request = request.query("list-type", 2).query("max-keys", query.limit - page.count());
            let request = match (token.is_empty(), query.after.is_empty()) {
                (false, _) => request.query("continuation-token", &token),
                (true, false) => request.query("start-after", [&root, query.after.as_str()].concat()),
                (true, true) => request,
            };
            let listed: Listing = self.client.fetch(&request, "ListBucketResult").await?;
            page.prefixes.extend(listed.prefixes(&root, query));
            page.entries.extend(listed.items.iter().filter_map(|item| {
                let key = listed.our_key(&item.key, &root, query).filter(|key| *key > query.after)?;
                Some((key, item.to_info()))
            }));
            (page.truncated, token) = (listed.is_truncated, listed.next_continuation_token);
            if !page.truncated || page.count() >= query.limit || (token.is_empty() && page.count() > 0) {
                return Ok(page);
            }
        }
        if page.count() > 0 { Ok(page) } else { Err(bad_gateway("the upstream's listing does not advance")) }
    }

    pub(super) async fn list_all_buckets(&self) -> Result<Vec<(String, Timestamp)>> {
        let (mut buckets, mut token) = (Vec::new(), String::new());
        for _ in 0..MAX_PAGES {
            let request =
                Request::new(Method::GET, "", String::new()).query_some("continuation-token", &token);
            let listed: BucketList = self.client.fetch(&request, "ListAllMyBucketsResult").await?;
            let named = listed.buckets.bucket.into_iter().filter(|item| BucketName::new(&item.name).is_ok());
            buckets.extend(named.map(|item| (item.name, documents::time(&item.last_modified))));
            token = listed.continuation_token;
            if token.is_empty() {
                break;
            }
        }
        Ok(buckets)
    }
}
