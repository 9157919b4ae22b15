//! `bucketgate policy check` and `bucketgate policy explain`

use std::path::PathBuf;
use std::sync::Arc;

use super::{ConfigFile, Failure, Outcome, block_on, say};
use crate::config::{Config, read_policy, read_text};
use crate::model::action::Action;
use crate::model::provenance::RequestId;

use crate::model::{BucketName, ObjectKey};
use crate::ops::explain::{Explanation, parse_action, parse_fact, with_usual_facts};
use crate::ops::{Requester, Service, Trace};
use crate::policy::{Key, Kind};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a policy, and warn of what it makes public
    Check {
        file: PathBuf,
        /// Also check that its resources are in this bucket
        #[arg(long, value_name = "NAME")]
        bucket: Option<String>,
    },
    /// Print `allow` or `deny`, and the rule that decided
    Explain(Explain),
}

#[derive(clap::Args)]
pub struct Explain {
    #[command(flatten)]
    config: ConfigFile,
    /// An account, account/user, or anonymous
    #[arg(long = "as", value_name = "NAME")]
    name: String,
    /// Such as s3:GetObject
    #[arg(long, value_parser = parse_action)]
    action: Action,
    /// Such as arn:aws:s3:::bucket/key
    #[arg(long, value_name = "ARN")]
    resource: String,
    /// The value of a condition key; repeat a key to give it several
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_fact)]
    context: Vec<(Key, String)>,
    /// As if the request had x-amz-request-payer
    #[arg(long)]
    request_payer: bool,
}

pub fn run(command: &Command) -> Outcome {
    match command {
        Command::Check { file, bucket } => {
            let kind = match bucket {
                Some(name) => Kind::Bucket(Some(name)),
                None => Kind::guess(&read_text(file)?),
            };
            for statement in read_policy(file, kind)?.policy.public_statements() {
                let actions: Vec<&str> = statement.actions.iter().map(Action::name).collect();
                let more = if actions.len() > 6 {
                    format!(" and {} more", actions.len() - 6)
                } else {
                    String::new()
                };
                say(format_args!(
                    "warning: {statement} is public: it lets anyone {}{more}",
                    actions[..actions.len().min(6)].join(", ")
                ))?;
            }
            say(format_args!("{}: ok", file.display()))
        }
        Command::Explain(arguments) => explain(arguments),
    }
}

fn explain(arguments: &Explain) -> Outcome {
    let wrong = |message: String| Failure::WrongCall(message);
    let service = Arc::new(Service::inspect(Config::load(&arguments.config.config)?)?);
    let catalog = service.catalog.snapshot();
    let identity = match arguments.name.as_str() {
        "anonymous" => None,
        name => Some(
            catalog
                .directory
                .identity(name)
                .ok_or_else(|| wrong(format!("there is no account or user `{name}`")))?,
        ),
    };
    let not_arn = || wrong(format!("`{}` is not an ARN such as arn:aws:s3:::bucket/key", arguments.resource));
    let path = arguments
        .resource
        .strip_prefix("arn:aws:s3:::")
        .or((arguments.resource == "*").then_some("*"))
        .ok_or_else(not_arn)?;
    let (bucket, key) = path.split_once('/').map_or((path, None), |(bucket, key)| (bucket, Some(key)));
    let bucket = (bucket != "*").then(|| BucketName::new(bucket)).transpose().map_err(|_| not_arn())?;
    let key = key.map(ObjectKey::new).transpose().map_err(|_| not_arn())?;

    let facts = with_usual_facts(&arguments.context, service.config.region());
    let requester = Requester {
        service: &service,
        catalog: &catalog,
        id: RequestId::next(),
        identity,
        facts: &facts,
        offers_to_pay: arguments.request_payer,
        expected_owner: None,
        trace: &Trace::default(),
    };
    let Explanation { allowed, rule, .. } =
        block_on(requester.explain(arguments.action, bucket, key, None))??;
    say(format_args!("{}\n{rule}", if allowed { "allow" } else { "deny" }))?;
    if allowed { Ok(()) } else { Err(Failure::Denied) }
}
