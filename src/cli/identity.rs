//! `bucketgate account`, `user` and `key`. What the configuration file names is changed there, not here.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Subcommand;

use super::{ConfigFile, Failure, Outcome, block_on, say, say_table};
use crate::catalog::{Catalog, Change, Identity, SETTLE, Snapshot, StoredKey, StoredPolicy, StoredUser};
use crate::config::{Config, read_policy};
use crate::model::identity::{Account, AccountId, KeyPair, check_name};
use crate::model::time::Timestamp;
use crate::model::{Code, random_bytes};
use crate::policy::Kind;

const MAX_KEYS: usize = 2;

#[derive(clap::Args)]
pub struct Arguments<C: Subcommand> {
    #[command(subcommand)]
    pub command: C,
    /// The configuration file
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum AccountCommand {
    /// Add an account, and print its first key
    Add {
        name: String,
        /// Twelve digits [default: random]
        #[arg(long, value_parser = |text: &str| AccountId::try_from(text.to_owned()))]
        id: Option<AccountId>,
        #[arg(long)]
        email: Option<String>,
    },
    /// List the accounts
    List,
    /// Remove an account that has no users or buckets
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Add a user, and print its first key
    Add(UserWithPolicies),
    /// Replace a user's policies
    SetPolicy(UserWithPolicies),
    /// List the users
    List,
    /// Remove a user and its keys
    Remove { name: String },
}

#[derive(clap::Args)]
pub struct UserWithPolicies {
    #[arg(value_name = "ACCOUNT/USER")]
    name: String,
    /// An identity policy, which is copied into the catalog
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Give an account or user a key, and print it; each may have two
    Add { name: String },
    /// Add a key, dropping the older one if there are two already
    Rotate { name: String },
    /// List keys, without their secrets
    List { name: Option<String> },
    /// Revoke a key, and the sessions that it began
    Remove { access_key: String },
}

pub struct Editor {
    pub config: Arc<Config>,
    pub catalog: Arc<Catalog>,
}

impl<C: Subcommand> Arguments<C> {
    pub fn editor(&self) -> Outcome<Editor> {
        let config = self.config.clone().ok_or_else(|| Failure::WrongCall("give --config FILE".into()))?;
        ConfigFile { config }.open().map(|(config, catalog)| Editor { config, catalog })
    }
}

impl Editor {
    /// Makes a change, and returns once running gateways have it.
    pub fn apply(
        &self,
        edit: impl FnOnce(&Snapshot, &Config) -> Result<Vec<Change>, String> + Send + 'static,
    ) -> Outcome {
        let config = self.config.clone();
        block_on(self.catalog.change(move |catalog| {
            edit(catalog, &config).map_err(|message| Code::InvalidArgument.with(message))
        }))??;
        std::thread::sleep(SETTLE);
        Ok(())
    }

    /// Like [`Self::apply`], for an edit that ends in a new key for the account and user that it gives.
    fn apply_with_key<F>(&self, edit: F) -> Outcome
    where
        F: FnOnce(&Snapshot, &Config) -> Result<(Vec<Change>, AccountId, Option<String>), String>
            + Send
            + 'static,
    {
        let shown = KeyPair::generate("AKIA")?;
        let key = shown.clone();
        self.apply(move |catalog, config| {
            let (changes, account, user) = edit(catalog, config)?;
            // A key whose holder has gone must not come back to life with a namesake.
            let orphans =
                catalog.directory.orphaned_keys().iter().map(|access_key| Change::key(access_key, None));
            let new = Change::key(
                &key.access_key.clone(),
                Some(StoredKey { key, account, user, created: Timestamp::now() }),
            );
            Ok(orphans.chain(changes).chain([new]).collect())
        })?;
        say(format_args!(
            "AWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
            shown.access_key,
            shown.secret_key.expose()
        ))
    }
}

pub fn random_account_id() -> Outcome<AccountId> {
    Ok(AccountId(100_000_000_000 + u64::from_le_bytes(random_bytes()?) % 900_000_000_000))
}

fn find<'a>(catalog: &'a Snapshot, name: &str) -> Result<&'a Arc<Identity>, String> {
    catalog.directory.identity(name).ok_or_else(|| format!("there is no account or user `{name}`"))
}

fn is_configured(config: &Config, identity: &Identity) -> bool {
    match identity.user_name() {
        Some(name) => {
            config.users.iter().any(|user| (user.account, user.name.as_str()) == (identity.account.id, name))
        }
        None => config.accounts.iter().any(|(account, _)| account.id == identity.account.id),
    }
}

/// An identity that commands may change: a user if `user`, else an account.
fn find_stored<'a>(
    catalog: &'a Snapshot,
    config: &Config,
    name: &str,
    user: bool,
) -> Result<&'a Arc<Identity>, String> {
    match find(catalog, name)? {
        identity if identity.user_name().is_some() != user => {
            Err(format!("`{name}` is not {}", if user { "a user" } else { "an account" }))
        }
        identity if is_configured(config, identity) => {
            Err(format!("`{name}` is in the configuration file; change it there"))
        }
        identity => Ok(identity),
    }
}

/// Keys go first, so that a crash leaves none without its holder.
fn removal(catalog: &Snapshot, name: &str, holder: Change) -> Vec<Change> {
    catalog
        .directory
        .keys_of(name)
        .iter()
        .map(|key| Change::key(&key.base_key, None))
        .chain([holder])
        .collect()
}

fn source(configured: bool) -> String {
    if configured { "configuration" } else { "catalog" }.to_owned()
}

pub fn account(arguments: Arguments<AccountCommand>) -> Outcome {
    let editor = arguments.editor()?;
    match arguments.command {
        AccountCommand::Add { name, id, email } => {
            check_name(&name).map_err(Failure::WrongCall)?;
            let random = random_account_id()?;
            let account = Account { email, ..Account::new(&name, id.unwrap_or(random)) };
            editor.apply_with_key(move |catalog, _| {
                catalog.directory.accounts().try_for_each(|other| account.check_distinct(other))?;
                Ok((vec![Change::account(account.id, Some(account.clone()))], account.id, None))
            })
        }
        AccountCommand::List => {
            let catalog = editor.catalog.snapshot();
            let rows = catalog.directory.identities().filter(|identity| identity.user_name().is_none()).map(
                |root| {
                    let (account, source) = (&root.account, source(is_configured(&editor.config, root)));
                    vec![
                        root.name.clone(),
                        account.id.to_string(),
                        account.canonical_id.clone(),
                        account.email.clone().unwrap_or_default(),
                        source,
                    ]
                },
            );
            say_table(&["name", "id", "canonical_id", "email", "source"], rows.collect())
        }
        AccountCommand::Remove { name } => editor.apply(move |catalog, config| {
            let id = find_stored(catalog, config, &name, false)?.account.id;
            if let Some(user) = catalog
                .directory
                .identities()
                .find(|other| other.account.id == id && other.user_name().is_some())
            {
                return Err(format!("`{name}` still has the user `{}`", user.name));
            }
            match catalog.buckets().find(|bucket| bucket.owner == id) {
                Some(bucket) => Err(format!("`{name}` still owns the bucket `{}`", bucket.name)),
                None => Ok(removal(catalog, &name, Change::account(id, None))),
            }
        }),
    }
}

impl UserWithPolicies {
    /// The user's document, but for its account's number.
    fn read(&self) -> Outcome<(String, impl FnOnce(AccountId) -> Change + use<>)> {
        let (account, name) = self
            .name
            .split_once('/')
            .ok_or_else(|| Failure::WrongCall("a user is named ACCOUNT/USER".into()))?;
        check_name(name).map_err(Failure::WrongCall)?;
        let read = |path: &PathBuf| {
            read_policy(path, Kind::Identity)
                .map(|named| StoredPolicy { name: named.name, text: named.policy.text.clone() })
        };
        let (name, policies) = (name.to_owned(), self.policy.iter().map(read).collect::<Result<_, _>>()?);
        Ok((account.to_owned(), move |account| {
            Change::user(account, &name.clone(), Some(StoredUser { account, name, policies }))
        }))
    }
}

pub fn user(arguments: Arguments<UserCommand>) -> Outcome {
    let editor = arguments.editor()?;
    match arguments.command {
        UserCommand::Add(user) => {
            let (account, change) = user.read()?;
            editor.apply_with_key(move |catalog, _| {
                let id = find(catalog, &account)?.account.id;
                match catalog.directory.identity(&user.name) {
                    Some(_) => Err(format!("`{}` exists already", user.name)),
                    None => Ok((vec![change(id)], id, Some(user.name[account.len() + 1..].to_owned()))),
                }
            })
        }
        UserCommand::SetPolicy(user) => {
            let (_, change) = user.read()?;
            editor.apply(move |catalog, config| {
                Ok(vec![change(find_stored(catalog, config, &user.name, true)?.account.id)])
            })
        }
        UserCommand::List => {
            let catalog = editor.catalog.snapshot();
            let rows = catalog.directory.identities().filter(|identity| identity.user_name().is_some()).map(
                |user| {
                    let policies: Vec<&str> = user.policies.iter().map(|named| named.name.as_str()).collect();
                    vec![
                        user.name.clone(),
                        user.arn.clone(),
                        policies.join(","),
                        source(is_configured(&editor.config, user)),
                    ]
                },
            );
            say_table(&["name", "arn", "policies", "source"], rows.collect())
        }
        UserCommand::Remove { name } => editor.apply(move |catalog, config| {
            let user = find_stored(catalog, config, &name, true)?;
            Ok(removal(catalog, &name, Change::user(user.account.id, user.user_name().unwrap_or(""), None)))
        }),
    }
}

fn revoke(catalog: &Snapshot, access_key: &str) -> Result<Change, String> {
    match catalog.directory.credential(access_key) {
        None => Err(format!("there is no key {access_key}")),
        Some(key) if key.created.is_none() => {
            Err(format!("the key {access_key} is in the configuration file; remove it there"))
        }
        Some(_) => Ok(Change::key(access_key, None)),
    }
}

pub fn key(arguments: Arguments<KeyCommand>) -> Outcome {
    let editor = arguments.editor()?;
    let rotates = matches!(arguments.command, KeyCommand::Rotate { .. });
    match arguments.command {
        KeyCommand::Add { name } | KeyCommand::Rotate { name } => editor.apply_with_key(move |catalog, _| {
            let (holder, keys) = (find(catalog, &name)?, catalog.directory.keys_of(&name));
            let dropped = match &keys[..(keys.len() + 1).saturating_sub(MAX_KEYS)] {
                [_, ..] if !rotates => {
                    return Err(format!("`{name}` has two keys already; remove one, or use `key rotate`"));
                }
                oldest => {
                    oldest.iter().map(|key| revoke(catalog, &key.base_key)).collect::<Result<_, _>>()?
                }
            };
            Ok((dropped, holder.account.id, holder.user_name().map(str::to_owned)))
        }),
        KeyCommand::List { name } => {
            let catalog = editor.catalog.snapshot();
            name.iter().try_for_each(|name| find(&catalog, name).map(drop))?;
            let holders = catalog
                .directory
                .identities()
                .filter(|identity| name.as_ref().is_none_or(|name| *name == identity.name));
            let rows = holders.flat_map(|holder| catalog.directory.keys_of(&holder.name)).map(|key| {
                let created = key.created.map_or_else(|| source(true), |created| format!("{created:.0}"));
                vec![key.identity.name.clone(), key.base_key.clone(), created]
            });
            say_table(&["name", "access_key", "created"], rows.collect())
        }
        KeyCommand::Remove { access_key } => {
            editor.apply(move |catalog, _| Ok(vec![revoke(catalog, &access_key)?]))
        }
    }
}
