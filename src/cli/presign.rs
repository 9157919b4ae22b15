//! `bucketgate presign`

use super::{Outcome, say, signer};
use crate::auth::presign::UrlToSign;
use crate::model::time::Timestamp;
use crate::model::{sigv4, uri};

#[derive(clap::Args)]
pub struct Arguments {
    /// s3://BUCKET/KEY
    url: String,
    /// The method that the URL allows
    #[arg(long, default_value = "GET", ignore_case = true, value_parser = ["GET", "HEAD", "PUT", "DELETE"])]
    method: String,
    /// How long it works, a week at most
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(sigv4::MAX_EXPIRES)))]
    expires: u32,
    /// Use Signature Version 2
    #[arg(long)]
    v2: bool,
    #[command(flatten)]
    signer: signer::Arguments,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (bucket, key) = signer::split_url(&arguments.url)?;
    let signer = arguments.signer.signer()?;
    let url = UrlToSign {
        key: &signer.key,
        method: &arguments.method.to_ascii_uppercase(),
        host: &signer.endpoint.host,
        path: &format!("/{bucket}/{}", uri::encode_path(key)),
        now: Timestamp::now(),
        seconds: arguments.expires,
    };
    let query = if arguments.v2 { url.query_v2() } else { url.query_v4(&signer.region) };
    say(format_args!("{}{}?{query}", signer.endpoint, url.path))
}
