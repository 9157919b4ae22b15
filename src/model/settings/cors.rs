//! Cross-origin resource sharing.

use serde::{Deserialize, Serialize};

use crate::model::{Code, Result, xml};

const MAX_RULES: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cors {
    #[serde(rename = "CORSRule")]
    rules: Vec<CorsRule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct CorsRule {
    #[serde(rename = "ID", skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    allowed_origin: Vec<String>,
    pub allowed_method: Vec<String>,
    #[serde(default)]
    allowed_header: Vec<String>,
    #[serde(default)]
    pub expose_header: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age_seconds: Option<u32>,
}

/// A pattern has one `*` at most.
fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

impl Cors {
    pub fn check(&self) -> Result<()> {
        if self.rules.len() > MAX_RULES
            || self.rules.iter().any(|rule| rule.id.as_ref().is_some_and(|id| id.len() > 255))
        {
            return Err(xml::malformed("there may be 100 rules, with IDs of up to 255 characters"));
        }
        let invalid = |text: &str, cause: &str| Err(Code::InvalidRequest.with(format!("\"{text}\" {cause}")));
        for rule in &self.rules {
            if let Some(method) = rule
                .allowed_method
                .iter()
                .find(|method| !["GET", "PUT", "HEAD", "POST", "DELETE"].contains(&method.as_str()))
            {
                return invalid(method, "is not an HTTP method that CORS can allow.");
            }
            if let Some(pattern) = rule
                .allowed_origin
                .iter()
                .chain(&rule.allowed_header)
                .find(|pattern| pattern.matches('*').count() > 1)
            {
                return invalid(pattern, "can not have more than one wildcard.");
            }
            if let Some(header) = rule
                .expose_header
                .iter()
                .find(|header| http::HeaderName::try_from(*header).is_err() || header.contains('*'))
            {
                return invalid(header, "is not a header that can be exposed.");
            }
        }
        Ok(())
    }

    /// The first rule that allows this, and whether it allows every origin. `headers` are in lower case.
    pub fn find(&self, origin: &str, method: &str, headers: &[String]) -> Option<(&CorsRule, bool)> {
        self.rules.iter().find_map(|rule| {
            let pattern = rule.allowed_origin.iter().find(|pattern| matches(pattern, origin))?;
            let allows = |header: &String| {
                rule.allowed_header.iter().any(|pattern| matches(&pattern.to_ascii_lowercase(), header))
            };
            (rule.allowed_method.iter().any(|allowed| allowed == method) && headers.iter().all(allows))
                .then_some((rule, pattern == "*"))
        })
    }
}
