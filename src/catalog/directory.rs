//! Every identity and key, from the configuration and the store together.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use super::devpay::Market;
use super::document::{Body, Contents};
use super::snapshot::in_document;
use super::{Credential, Identity, Token};
use crate::config::{Config, ConfigError, Role};
use crate::model::encryption::Key;
use crate::model::identity::{Account, AccountId, KeyPair, Secret};
use crate::model::object::FileOwnership;
use crate::model::time::{self, Timestamp};
use crate::model::{Code, Result};
use crate::policy::{Kind, NamedPolicy, Policy};

/// Sessions whose tokens need not be opened again.
const REMEMBERED_SESSIONS: u64 = 10_000;

#[derive(Clone)]
struct Session {
    access_key: Arc<str>,
    expires: i64,
    credential: Arc<Credential>,
}

#[derive(Default)]
pub struct Directory {
    accounts: BTreeMap<AccountId, Arc<Account>>,
    /// Roots and users, by name.
    identities: BTreeMap<String, Arc<Identity>>,
    roles: Vec<Role>,
    credentials: HashMap<String, Arc<Credential>>,
    /// Stored keys whose holder has left the configuration.
    orphans: Vec<String>,
    pub token_secret: Option<Secret>,
    /// For SSE-S3, where the configuration has no key.
    pub master_key: Option<Key>,
    pub market: Market,
    sessions: OnceLock<moka::sync::Cache<String, Session>>,
}

impl Directory {
    pub(super) fn build(config: &Config, contents: &Contents) -> Result<Self, ConfigError> {
        let mut directory = Self {
            roles: config.roles.clone(),
            token_secret: config.token_secret.clone(),
            ..Self::default()
        };
        let in_config = |cause| ConfigError::in_file("the configuration".as_ref(), cause);
        for (account, keys) in &config.accounts {
            directory.add_account(account).map_err(in_config)?;
            keys.iter()
                .try_for_each(|key| directory.add_key(account.id, None, key, None))
                .map_err(in_config)?;
        }
        for user in &config.users {
            directory.add_user(user.account, &user.name, &user.policies, user.files).map_err(in_config)?;
            user.key
                .iter()
                .try_for_each(|key| directory.add_key(user.account, Some(&user.name), key, None))
                .map_err(in_config)?;
        }
        // Holders come before what they hold.
        let mut documents: Vec<_> = contents.documents.iter().collect();
        documents.sort_by_key(|(_, document)| matches!(document.body, Body::Key(_)));
        for (name, document) in documents {
            let added = match &document.body {
                Body::Account(account) => directory.add_account(account),
                Body::User(user) => {
                    directory.add_user(user.account, &user.name, &document.policies, FileOwnership::default())
                }
                Body::Key(stored) => directory.add_key(
                    stored.account,
                    stored.user.as_deref(),
                    &stored.key,
                    Some(stored.created),
                ),
                Body::TokenSecret(secret) => {
                    directory.token_secret.get_or_insert_with(|| secret.clone());
                    Ok(())
                }
                Body::MasterKey(secret) => {
                    directory.master_key =
                        hex::decode(secret.expose()).ok().and_then(|bytes| Key::new(&bytes));
                    directory.master_key.as_ref().map(drop).ok_or_else(|| "this is not a key".to_owned())
                }
                Body::Product(product) => {
                    directory.market.products.insert(product.name.clone(), product.clone());
                    Ok(())
                }
                Body::Subscription(subscription) => match directory.market.add(subscription) {
                    Some(account) => directory
                        .accounts
                        .insert(account.id, account)
                        .map_or(Ok(()), |twin| Err(format!("account `{}` has this id", twin.name))),
                    None => Err(format!("there is no product `{}`", subscription.product)),
                },
                Body::Bucket(_) => Ok(()),
            };
            added.map_err(|cause| in_document(config, name, cause))?;
        }
        Ok(directory)
    }

    fn add_account(&mut self, account: &Account) -> Result<(), String> {
        self.accounts.values().try_for_each(|other| account.check_distinct(other))?;
        let root = Identity::root(Arc::new(account.clone()));
        self.accounts.insert(account.id, root.account.clone());
        self.identities.insert(root.name.clone(), Arc::new(root));
        Ok(())
    }

    fn add_user(
        &mut self,
        account: AccountId,
        name: &str,
        policies: &[NamedPolicy],
        files: FileOwnership,
    ) -> Result<(), String> {
        let Some(account) = self.account(account) else { return Ok(()) };
        let user = Identity::user(account.clone(), name, policies.to_vec(), files);
        match self.identities.insert(user.name.clone(), Arc::new(user)) {
            Some(twin) => Err(format!("the user `{}` is in the configuration too", twin.name)),
            None => Ok(()),
        }
    }

    fn add_key(
        &mut self,
        account: AccountId,
        user: Option<&str>,
        key: &KeyPair,
        created: Option<Timestamp>,
    ) -> Result<(), String> {
        let name = self
            .account(account)
            .map(|account| user.map_or(account.name.clone(), |user| format!("{}/{user}", account.name)));
        let Some(holder) = name.and_then(|name| self.identities.get(&name)) else {
            self.orphans.push(key.access_key.clone());
            return Ok(());
        };
        let credential = Credential {
            created,
            ..Credential::new(holder.clone(), key.secret_key.clone(), &key.access_key)
        };
        match self.credentials.insert(key.access_key.clone(), Arc::new(credential)) {
            Some(_) => Err(format!("the access key {} is used twice", key.access_key)),
            None => Ok(()),
        }
    }

    pub fn account(&self, id: AccountId) -> Option<&Arc<Account>> {
        self.accounts.get(&id)
    }

    /// Empty for an account that is gone.
    pub fn canonical_id(&self, id: AccountId) -> &str {
        self.account(id).map_or("", |account| &account.canonical_id)
    }

    pub fn accounts(&self) -> impl Iterator<Item = &Arc<Account>> {
        self.accounts.values()
    }

    /// `account` or `account/user`.
    pub fn identity(&self, name: &str) -> Option<&Arc<Identity>> {
        self.identities.get(name)
    }

    pub fn identities(&self) -> impl Iterator<Item = &Arc<Identity>> {
        self.identities.values()
    }

    pub fn roles_of(&self, account: AccountId) -> impl Iterator<Item = &Role> {
        self.roles.iter().filter(move |role| role.account == account)
    }

    pub fn credential(&self, access_key: &str) -> Option<&Arc<Credential>> {
        self.credentials.get(access_key)
    }

    /// The keys of the identity with this name, oldest first.
    pub fn keys_of(&self, name: &str) -> Vec<&Arc<Credential>> {
        let mut keys: Vec<_> =
            self.credentials.values().filter(|credential| credential.identity.name == name).collect();
        keys.sort_by_key(|credential| credential.created);
        keys
    }

    pub fn orphaned_keys(&self) -> &[String] {
        &self.orphans
    }

    /// The temporary credential that a token holds.
    pub fn session(&self, access_key: &str, token: &str, now: Timestamp) -> Result<Arc<Credential>> {
        let sessions = self.sessions.get_or_init(|| moka::sync::Cache::new(REMEMBERED_SESSIONS));
        let session = sessions.get(token).or_else(|| {
            let opened = Token::open(token, self.token_secret.as_ref()?)?;
            let credential =
                Credential::new(self.identity_of(&opened)?.into(), opened.key.secret_key, &opened.base_key);
            let session = Session {
                access_key: opened.key.access_key.into(),
                expires: opened.expires,
                credential: credential.into(),
            };
            sessions.insert(token.to_owned(), session.clone());
            Some(session)
        });
        let session =
            session.filter(|session| *session.access_key == *access_key).ok_or(Code::InvalidToken)?;
        if now.as_second() >= session.expires {
            Err(Code::ExpiredToken.into())
        } else {
            Ok(session.credential)
        }
    }

    /// Who a token makes its bearer, under today's policies. `None` once its key or role is gone.
    pub fn identity_of(&self, token: &Token) -> Option<Identity> {
        let holder = &self.credential(&token.base_key)?.identity;
        let identity = match &token.role {
            None => Identity::clone(holder),
            Some((account, name, session)) => {
                let role = self.roles_of(*account).find(|role| role.name == *name)?;
                Identity::role_session(self.account(*account)?.clone(), role, session)
            }
        };
        let session_policy =
            token.policy.as_ref().map(|text| Policy::compile(text, Kind::Identity)).transpose().ok()?;
        Some(Identity {
            issued: Some(time::clamped(token.issued, 0)),
            session_policy: session_policy.map(Arc::new),
            bucket_session: token.bucket.clone(),
            ..identity
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_works_until_it_expires_and_only_with_its_own_key() {
        let (key, secret) = (KeyPair::generate("AKIA").unwrap(), Secret::new("s".repeat(32)));
        let config = Config {
            token_secret: Some(secret.clone()),
            ..Config::for_directory("/".into(), "/".into(), key.clone(), true)
        };
        let directory = Directory::build(&config, &Contents::default()).unwrap();
        let temporary = KeyPair::generate("ASIA").unwrap();
        let token = Token {
            key: temporary.clone(),
            base_key: key.access_key.clone(),
            issued: 0,
            expires: 900,
            role: None,
            policy: None,
            bucket: None,
        };
        let sealed = token.seal(&secret).unwrap();
        let at = |access_key: &str, second| {
            directory.session(access_key, &sealed, time::clamped(second, 0)).err().map(|e| e.code())
        };
        assert_eq!(at(&temporary.access_key, 899), None);
        assert_eq!(at(&temporary.access_key, 900), Some(Code::ExpiredToken));
        assert_eq!(at(&key.access_key, 899), Some(Code::InvalidToken));
    }
}
