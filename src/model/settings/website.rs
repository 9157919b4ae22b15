//! A bucket as a website.

use serde::{Deserialize, Serialize};

use crate::model::{Code, ObjectKey, Result, uri};

const MAX_RULES: usize = 50;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Website {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    #[serde(skip_serializing_if = "Option::is_none")]
    redirect_all_requests_to: Option<Redirect>,
    #[serde(skip_serializing_if = "Option::is_none")]
    index_document: Option<IndexDocument>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error_document: Option<ErrorDocument>,
    #[serde(skip_serializing_if = "Option::is_none")]
    routing_rules: Option<RoutingRules>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct IndexDocument {
    suffix: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct ErrorDocument {
    key: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct RoutingRules {
    routing_rule: Vec<RoutingRule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct RoutingRule {
    #[serde(skip_serializing_if = "Option::is_none")]
    condition: Option<Condition>,
    redirect: Redirect,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Condition {
    #[serde(skip_serializing_if = "Option::is_none")]
    key_prefix_equals: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    http_error_code_returned_equals: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Redirect {
    #[serde(skip_serializing_if = "Option::is_none")]
    protocol: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    host_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replace_key_prefix_with: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replace_key_with: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    http_redirect_code: Option<u16>,
}

impl Redirect {
    fn fault(&self) -> Option<&'static str> {
        let faults = [
            (*self == Self::default(), "A Redirect needs at least one element."),
            (
                self.protocol.as_deref().is_some_and(|name| name != "http" && name != "https"),
                "The Protocol must be http or https.",
            ),
            (
                self.host_name.as_ref().is_some_and(|host| !uri::is_web_address(&format!("http://{host}"))),
                "The HostName is not valid.",
            ),
            (
                self.replace_key_with.is_some() && self.replace_key_prefix_with.is_some(),
                "Give ReplaceKeyWith or ReplaceKeyPrefixWith, not both.",
            ),
            (
                self.http_redirect_code.is_some_and(|code| ![301, 302, 303, 307, 308].contains(&code)),
                "The HttpRedirectCode is not a redirect.",
            ),
        ];
        faults.into_iter().find(|(wrong, _)| *wrong).map(|(_, message)| message)
    }
}

impl Website {
    fn rules(&self) -> &[RoutingRule] {
        self.routing_rules.as_ref().map_or(&[], |rules| &rules.routing_rule)
    }

    pub fn check(&self) -> Result<()> {
        let has_own_pages =
            self.index_document.is_some() || self.error_document.is_some() || self.routing_rules.is_some();
        let wrong_condition = |condition: &Condition| match condition.http_error_code_returned_equals {
            Some(code) => !(400..600).contains(&code),
            None => condition.key_prefix_equals.is_none(),
        };
        let fault = match &self.redirect_all_requests_to {
            Some(_) if has_own_pages => Some("RedirectAllRequestsTo cannot be provided with other rules."),
            Some(all) if all.host_name.is_none() => Some("RedirectAllRequestsTo needs a HostName."),
            Some(all) => all.fault(),
            None if self.index().is_empty() || self.index().contains('/') => {
                Some("An IndexDocument Suffix without a slash is required.")
            }
            None if self.error_document.is_some() && self.error_key().is_none() => {
                Some("The ErrorDocument Key is not well formed.")
            }
            None if self.rules().len() > MAX_RULES => Some("There may be at most 50 routing rules."),
            None if self.rules().iter().flat_map(|rule| &rule.condition).any(wrong_condition) => {
                Some("A Condition needs a prefix, or a 4XX or 5XX code.")
            }
            None => self.rules().iter().find_map(|rule| rule.redirect.fault()),
        };
        fault.map_or(Ok(()), |message| Err(Code::InvalidArgument.with(message)))
    }

    pub fn index(&self) -> &str {
        self.index_document.as_ref().map_or("", |index| &index.suffix)
    }

    pub fn error_key(&self) -> Option<ObjectKey> {
        ObjectKey::new(&self.error_document.as_ref()?.key).ok()
    }

    /// The status and URL to which a request for `key` is sent: before it is tried, or after it `failed` with a
    /// status. `scheme` and `host` are the request's own.
    pub fn redirect(
        &self,
        key: &str,
        failed: Option<u16>,
        scheme: &str,
        host: &str,
    ) -> Option<(u16, String)> {
        let by_rule = self.rules().iter().find_map(|rule| {
            let condition = rule.condition.as_ref();
            let rest = key.strip_prefix(
                condition.and_then(|condition| condition.key_prefix_equals.as_deref()).unwrap_or(""),
            )?;
            (condition.and_then(|condition| condition.http_error_code_returned_equals) == failed)
                .then_some((&rule.redirect, rest))
        });
        let (redirect, rest) = self.redirect_all_requests_to.as_ref().map(|all| (all, key)).or(by_rule)?;
        // A single-page application's `#!/` is the owner's own text. The request's part is always encoded.
        let path = match (&redirect.replace_key_with, &redirect.replace_key_prefix_with) {
            (Some(whole), _) => uri::encode_written(whole).into_owned(),
            (_, Some(prefix)) => [uri::encode_written(prefix), uri::encode_path(rest)].concat(),
            _ => uri::encode_path(key).into_owned(),
        };
        let (scheme, host) =
            (redirect.protocol.as_deref().unwrap_or(scheme), redirect.host_name.as_deref().unwrap_or(host));
        Some((redirect.http_redirect_code.unwrap_or(301), format!("{scheme}://{host}/{path}")))
    }
}
