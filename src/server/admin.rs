//! The admin port: metrics, health and readiness. The console is in `wire`.

use std::fmt::Write;

use http::Method;

use crate::ops::Service;
use crate::record::metrics;
use crate::wire::{Request, Response};

pub async fn handle(service: &Service, request: &Request<'_>) -> Response {
    let plain = |status, text: &str| Response::text(status, "text/plain; charset=utf-8", text.to_owned());
    if !matches!(*request.method, Method::GET | Method::HEAD) {
        return plain(405, "method not allowed\n");
    }
    service.cache.iter().for_each(|cache| cache.measure());
    metrics().catalog_age.set(service.catalog.age().as_secs_f64());
    match request.target.split('?').next() {
        Some("/healthz") => plain(200, "ok\n"),
        Some("/readyz") => {
            let stale = service
                .catalog
                .check_fresh()
                .map_or_else(|fault| format!("catalog: {fault}\n"), |()| String::new());
            let report = service.faults().await.iter().fold(stale, |mut report, (backend, fault)| {
                let _ = writeln!(report, "backend {backend}: {fault}");
                report
            });
            if report.is_empty() { plain(200, "ok\n") } else { plain(503, &report) }
        }
        Some("/metrics") => match metrics().render(&service.catalog.snapshot()) {
            Ok(text) => Response::text(200, prometheus::TEXT_FORMAT, text),
            Err(error) => plain(500, &error.to_string()),
        },
        _ => plain(404, "not found\n"),
    }
}
