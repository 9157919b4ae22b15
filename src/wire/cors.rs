//! Cross-origin requests: the preflight, and the headers on every other answer.

use http::HeaderMap;
use http::header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};

use super::{Request, Response};
use crate::model::settings::cors::{Cors, CorsRule};
use crate::model::{Code, Result};

const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

fn text(headers: &HeaderMap, name: http::HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

fn allow(response: &mut Response, origin: &str, (rule, any_origin): (&CorsRule, bool)) {
    response.header("Access-Control-Allow-Origin", if any_origin { "*" } else { origin });
    response.header("Access-Control-Allow-Methods", &rule.allowed_method.join(", "));
    if !any_origin {
        response.header("Access-Control-Allow-Credentials", "true");
    }
    if !rule.expose_header.is_empty() {
        response.header("Access-Control-Expose-Headers", &rule.expose_header.join(", "));
    }
    rule.max_age_seconds.iter().for_each(|seconds| response.display("Access-Control-Max-Age", seconds));
}

/// A preflight is not signed and grants nothing: the request that follows it is decided as any other.
pub fn preflight(cors: Option<&Cors>, headers: &HeaderMap) -> Result<Response> {
    let (origin, method) =
        text(headers, ORIGIN).zip(text(headers, ACCESS_CONTROL_REQUEST_METHOD)).ok_or_else(|| {
            Code::BadRequest.with("A preflight needs the headers Origin and Access-Control-Request-Method.")
        })?;
    let lines =
        headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS).into_iter().map(|line| line.to_str().unwrap_or("?"));
    let asked: Vec<String> = lines
        .flat_map(|line| line.split(','))
        .map(|name| name.trim().to_ascii_lowercase())
        .filter(|name| !name.is_empty())
        .collect();
    let cors =
        cors.ok_or_else(|| Code::AccessForbidden.with("CORSResponse: CORS is not enabled for this bucket."))?;
    let mut response = Response::new(200);
    allow(&mut response, origin, cors.find(origin, method, &asked).ok_or(Code::AccessForbidden)?);
    if !asked.is_empty() {
        response.header("Access-Control-Allow-Headers", &asked.join(", "));
    }
    Ok(response)
}

pub fn decorate(response: &mut Response, cors: &Cors, request: &Request<'_>) {
    // Sent even without an Origin, or a shared cache would give that answer to a request that has one.
    response.header("Vary", VARY);
    let method = text(request.headers, ACCESS_CONTROL_REQUEST_METHOD).unwrap_or(request.method.as_str());
    if let Some(origin) = text(request.headers, ORIGIN).filter(|_| request.method != http::Method::OPTIONS)
        && let Some(rule) = cors.find(origin, method, &[])
    {
        allow(response, origin, rule);
    }
}
