//! `bucketgate post-form`

use serde_json::json;

use super::{Failure, Outcome, say, signer};
use crate::auth::presign::FormToSign;
use crate::model::acl::Canned;
use crate::model::multipart::MAX_PUT_SIZE;
use crate::model::time::{Timestamp, clamped, iso_date};
use crate::model::xml::escape;

#[derive(clap::Args)]
pub struct Arguments {
    /// s3://BUCKET/PREFIX; a file's name is added to the prefix
    url: String,
    /// How long the page works
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    expires: u32,
    /// The largest file that it takes
    #[arg(long, value_name = "BYTES", default_value_t = MAX_PUT_SIZE)]
    max_size: u64,
    /// A canned ACL for the uploads
    #[arg(long, value_name = "CANNED")]
    acl: Option<String>,
    /// Where the browser goes after an upload
    #[arg(long, value_name = "URL")]
    redirect: Option<String>,
    /// Use Signature Version 2
    #[arg(long)]
    v2: bool,
    #[command(flatten)]
    signer: signer::Arguments,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (bucket, prefix) = signer::split_url(&arguments.url)?;
    let (signer, now) = (arguments.signer.signer()?, Timestamp::now());
    if let Some(url) = arguments.redirect.as_ref().filter(|url| !crate::model::uri::is_web_address(url)) {
        return Err(Failure::WrongCall(format!("`{url}` is not an http or https URL")));
    }
    let mut fields = vec![match &arguments.redirect {
        Some(url) => ("success_action_redirect", url.clone()),
        None => ("success_action_status", "201".to_owned()),
    }];
    if let Some(acl) = &arguments.acl {
        Canned::parse(acl).ok_or_else(|| Failure::WrongCall(format!("`{acl}` is not a canned ACL")))?;
        fields.push(("acl", acl.clone()));
    }
    let expiration = iso_date(clamped(now.as_second() + i64::from(arguments.expires), 0));
    let conditions = vec![
        json!({"bucket": bucket}),
        json!(["starts-with", "$key", prefix]),
        json!(["content-length-range", 0, arguments.max_size]),
    ];
    let form = FormToSign { key: &signer.key, fields, conditions, expiration: &expiration };
    let mut fields = if arguments.v2 { form.fields_v2() } else { form.fields_v4(&signer.region, now) };
    fields.push(("key", format!("{prefix}${{filename}}")));
    let hidden = |(name, value): &(&str, String)| {
        format!("  <input type=\"hidden\" name=\"{name}\" value=\"{}\">\n", escape(value))
    };
    say(format_args!(
        include_str!("post_form.html"),
        target = escape(&format!("{bucket}/{prefix}")),
        action = escape(&format!("{}/{bucket}", signer.endpoint)),
        hidden = fields.iter().map(hidden).collect::<String>(),
        expiration = expiration,
    ))
}
