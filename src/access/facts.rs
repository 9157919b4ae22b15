//! The values of condition keys: those of the request, joined by those of its caller and its resource.

use super::{Question, Subject};
use crate::catalog::{Identity, Persona};
use crate::model::action::Action;
use crate::policy::{Facts, Key, Value};

/// What a front end knows of a request. A key has a value only for the actions to which it applies, so that
/// nobody can satisfy a condition by adding a parameter that means nothing.
pub trait RequestFacts: Sync {
    fn get(&self, action: Action, key: &Key) -> Option<Value<'_>>;

    /// The service of ours that is asking, if no client is.
    fn service(&self) -> Option<&'static str> {
        None
    }
}

impl RequestFacts for Vec<(Key, String)> {
    fn get(&self, _: Action, key: &Key) -> Option<Value<'_>> {
        Facts::get(self, key)
    }
}

impl Facts for Question<'_> {
    fn get(&self, key: &Key) -> Option<Value<'_>> {
        self.request.get(self.action, key).or_else(|| match (key, self.subject) {
            (Key::ResourceAccount, _) => {
                let account =
                    self.bucket.map(|bucket| bucket.owner).or(self.caller.map(|caller| caller.account.id));
                account.map(|account| Value::text(account.to_string()))
            }
            (Key::BucketTag(name), _) => Value::of_tag(&self.bucket?.settings.tags, name),
            (Key::ObjectTag(name), Subject::Object(object)) if !self.ignores_tags => {
                Value::of_tag(&object.tags, name)
            }
            _ => match self.caller {
                Some(caller) => of_caller(caller, key),
                None => of_anonymous(key),
            },
        })
    }
}

fn of_anonymous(key: &Key) -> Option<Value<'static>> {
    match key {
        Key::PrincipalAccount | Key::UserId => Some(Value::text("anonymous")),
        Key::PrincipalType => Some(Value::text("Anonymous")),
        _ => None,
    }
}

fn of_caller<'a>(caller: &'a Identity, key: &Key) -> Option<Value<'a>> {
    match key {
        Key::PrincipalArn => Some(Value::text(&caller.arn)),
        Key::PrincipalAccount => Some(Value::text(caller.account_number())),
        Key::PrincipalType => Some(Value::text(match caller.persona {
            Persona::Root => "Account",
            Persona::User(_) => "User",
            Persona::Role(_) => "AssumedRole",
        })),
        Key::PrincipalIsService | Key::ViaService => Some(Value::flag(false)),
        Key::UserId => Some(Value::text(&caller.user_id)),
        Key::UserName => caller.user_name().map(Value::text),
        Key::TokenIssueTime => caller.issued.map(Value::Time),
        // As at Amazon, only a temporary credential has this key. Nobody signs in here with a second factor.
        Key::MfaPresent => caller.issued.map(|_| Value::flag(false)),
        _ => None,
    }
}
