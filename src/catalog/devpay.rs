//! Metered products. Each subscription is an account of its own, which owns what its customer stores through the
//! product and is charged for it. Only the digests of tokens are kept.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Credential, Identity};
use crate::config::{Price, Prices};
use crate::model::identity::{Account, AccountId, KeyPair, Membership};
use crate::model::time::Timestamp;
use crate::model::{Code, Result, random_bytes, sigv4};

pub const PRODUCT_TOKEN: &str = "{ProductToken}";
pub const USER_TOKEN: &str = "{UserToken}";
const MAX_BUCKETS: usize = 100;

/// Whose key signs a product's requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ProductKind {
    /// The seller's key signs
    Web,
    /// Each installation has a key of its own
    Desktop,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Product {
    pub name: String,
    pub seller: AccountId,
    pub kind: ProductKind,
    pub token: String,
    pub prices: Prices,
    pub monthly: Price,
    pub one_time: Price,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subscription {
    pub product: String,
    pub customer: String,
    pub id: AccountId,
    /// When it began and ended, each time.
    pub periods: Vec<(Timestamp, Option<Timestamp>)>,
    /// Each user token, and the key that goes with it in a desktop product.
    pub activations: Vec<(String, Option<KeyPair>)>,
}

fn digest(token: &str) -> String {
    String::from_utf8_lossy(&sigv4::sha256_hex(token.as_bytes())).into_owned()
}

/// A token of this kind, and what is stored of it.
pub fn new_token(kind: &str) -> Result<(String, String)> {
    let token = format!("{kind}{}", hex::encode(random_bytes::<32>()?));
    Ok((token.clone(), digest(&token)))
}

impl Subscription {
    pub fn is_active(&self) -> bool {
        self.periods.last().is_some_and(|(_, end)| end.is_none())
    }

    pub fn account(&self, product: &Product) -> Account {
        let membership = Membership { product: product.name.as_str().into(), seller: product.seller };
        Account {
            max_buckets: Some(MAX_BUCKETS),
            membership: Some(membership),
            ..Account::new(&format!("{}@{}", self.customer, self.product), self.id)
        }
    }
}

#[derive(Default)]
pub struct Market {
    pub products: HashMap<String, Product>,
    pub subscriptions: Vec<(Subscription, Arc<Account>)>,
    /// The position of each user token's subscription, and of its activation there.
    by_token: HashMap<String, (usize, usize)>,
}

impl Market {
    /// Its product must have been added. Gives its account.
    pub(super) fn add(&mut self, subscription: &Subscription) -> Option<Arc<Account>> {
        let account = Arc::new(subscription.account(self.products.get(&subscription.product)?));
        let tokens = subscription.activations.iter().enumerate();
        self.by_token.extend(tokens.map(|(at, (token, _))| (token.clone(), (self.subscriptions.len(), at))));
        self.subscriptions.push((subscription.clone(), account.clone()));
        Some(account)
    }

    pub fn subscription(&self, product: &str, customer: &str) -> Option<&Subscription> {
        self.subscriptions
            .iter()
            .map(|(each, _)| each)
            .find(|each| each.product == product && each.customer == customer)
    }

    /// Who a key acts as with these tokens, which are joined by commas. `known` is what the key is without them.
    pub fn credential(
        &self,
        access_key: &str,
        known: Option<&Arc<Credential>>,
        tokens: &str,
    ) -> Result<Arc<Credential>> {
        let tokens: Vec<&str> = tokens.split(',').map(str::trim).collect();
        let find = |kind| {
            tokens
                .iter()
                .find(|token| tokens.len() == 2 && token.starts_with(kind))
                .map(|token| digest(token))
        };
        let (of_product, of_user) = find(PRODUCT_TOKEN).zip(find(USER_TOKEN)).ok_or(Code::InvalidToken)?;
        let (position, activation) = *self.by_token.get(&of_user).ok_or(Code::InvalidToken)?;
        let (subscription, account) = &self.subscriptions[position];
        let product = self
            .products
            .get(&subscription.product)
            .filter(|product| product.token == of_product)
            .ok_or(Code::InvalidToken)?;
        let is_seller = |known: &&Arc<Credential>| {
            known.identity.account.id == product.seller && known.identity.who().is_root
        };
        let (secret, seller) = match (&subscription.activations[activation].1, known.filter(is_seller)) {
            (Some(key), _) if key.access_key == access_key => (key.secret_key.clone(), None),
            (None, Some(seller)) => (seller.secret.clone(), Some(seller.identity.clone())),
            _ => return Err(Code::InvalidToken.with("The tokens do not belong with this access key.")),
        };
        if !subscription.is_active() {
            return Err(Code::ExpiredToken.with("The subscription has been cancelled."));
        }
        Ok(Arc::new(Credential::new(
            Identity { seller, ..Identity::root(account.clone()) }.into(),
            secret,
            access_key,
        )))
    }
}
