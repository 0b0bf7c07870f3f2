//! The metrics of requests. Each series is looked up by its name and labels only once.

use std::sync::OnceLock;
use std::time::Duration;

use axum::http::{Request, StatusCode};
use metrics::{Counter, Histogram, counter, histogram};

// No label takes its value from the request, so a client cannot multiply the series.
const AREAS: [&str; 4] = ["api", "console", "probe", "xcap"];
const METHODS: [&str; 7] = ["GET", "PUT", "PATCH", "DELETE", "POST", "HEAD", "other"];

/// A status code has three digits.
const STATUSES: usize = 1000;

static ALL: [[OnceLock<Series>; METHODS.len()]; AREAS.len()] =
    [const { [const { OnceLock::new() }; METHODS.len()] }; AREAS.len()];

/// The series for one area and one method.
pub struct Series {
    area: &'static str,
    method: &'static str,
    duration: OnceLock<Histogram>,
    by_status: Vec<OnceLock<Counter>>,
}

impl Series {
    pub fn of<B>(request: &Request<B>) -> &'static Self {
        let area = match request.uri().path().split('/').nth(1) {
            Some("healthz" | "readyz" | "metrics") => "probe",
            Some(area @ ("api" | "console")) => area,
            _ => "xcap",
        };
        let area = position_or_last(&AREAS, area);
        let method = position_or_last(&METHODS, request.method().as_str());
        ALL[area][method].get_or_init(|| Self {
            area: AREAS[area],
            method: METHODS[method],
            duration: OnceLock::new(),
            by_status: vec![OnceLock::new(); STATUSES],
        })
    }

    pub fn record(&self, status: StatusCode, took: Duration) {
        let Self { area, method, .. } = *self;
        let count = self.by_status[usize::from(status.as_u16())].get_or_init(|| {
            let status = status.as_str().to_owned();
            counter!("gms_http_requests_total", "area" => area, "method" => method, "status" => status)
        });
        count.increment(1);
        let duration = self.duration.get_or_init(
            || histogram!("gms_http_request_duration_seconds", "area" => area, "method" => method),
        );
        duration.record(took);
    }
}

fn position_or_last(labels: &[&str], wanted: &str) -> usize {
    labels.iter().position(|&label| label == wanted).unwrap_or(labels.len() - 1)
}
