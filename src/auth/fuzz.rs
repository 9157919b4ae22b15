//! Fuzz targets for the parsers of signatures.

use std::sync::{Arc, LazyLock};

use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::chunked::Decoder;
use super::{Payload, PayloadRule, Verifier};
use crate::catalog::{Catalog, Snapshot};
use crate::config::Config;
use crate::model::checksum::Algorithm;
use crate::model::fuzz::{Pieces, at_once};
use crate::model::head::Head;
use crate::model::identity::{KeyPair, Secret};
use crate::model::stream;
use crate::model::time::Timestamp;

static SITE: LazyLock<(Arc<Config>, Arc<Snapshot>)> = LazyLock::new(|| {
    let key = KeyPair { access_key: "KEY".into(), secret_key: Secret::new("never guessed".into()) };
    let nowhere = std::env::temp_dir().join(format!("bucketgate-{:x}", fastrand::u128(..)));
    let config = Arc::new(Config::for_directory(nowhere.clone(), nowhere, key, true));
    (config.clone(), Catalog::open(config, None).expect("an absent state is an empty one").snapshot())
});

/// A target, then headers, one to a line.
pub fn authorization(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let header = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
    };
    let headers: HeaderMap = text.lines().skip(1).filter_map(header).collect();
    if let Ok(head) = Head::new(&Method::GET, text.lines().next().unwrap_or(""), "host", &headers) {
        let verifier =
            Verifier { config: &SITE.0, catalog: &SITE.1, now: Timestamp::UNIX_EPOCH, sts_body: None };
        assert!(!verifier.verify(&head, None).is_ok_and(|proof| proof.signer.is_some()));
    }
}

pub fn chunks(input: &[u8]) {
    for trailer in [None, Some(Algorithm::Crc32)] {
        let mut payload = Payload {
            wire: &mut Pieces::of(input),
            rule: PayloadRule::Chunked(Box::new(Decoder::new(None, trailer))),
        };
        assert!(at_once(stream::collect(&mut payload, usize::MAX)).unwrap_or_default().len() <= input.len());
    }
}

pub fn form_policy(input: &[u8]) {
    use base64::Engine;
    let policy = super::form::Policy::parse(&base64::prelude::BASE64_STANDARD.encode(input));
    let _ = policy.and_then(|policy| policy.check(&Default::default(), "b", Timestamp::UNIX_EPOCH));
}
