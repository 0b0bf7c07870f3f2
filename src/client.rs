//! Requests that we send: to identity servers and to peers. They go to the configured address
//! and nowhere else, and what comes back is bounded in time and size.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use axum::http::Response;
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use reqwest::{Certificate, Method, RequestBuilder, redirect};

use crate::config::SetupError;

pub struct Client(reqwest::Client);

impl Client {
    /// A client for the server at `url`. With `ca`, only that authority is trusted. `own` is a
    /// certificate chain and its key, for mutual TLS.
    pub fn new(
        url: &str,
        ca: Option<&Path>,
        own: Option<(&Path, &Path)>,
        timeout: Duration,
    ) -> Result<Self, SetupError> {
        let read = |path: &Path| std::fs::read(path).map_err(SetupError::about(path));
        let is_secure = url.starts_with("https:");
        let mut builder = reqwest::Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .https_only(is_secure)
            .timeout(timeout);
        if let Some(path) = ca {
            let roots = Certificate::from_pem_bundle(&read(path)?).ok().filter(|r| !r.is_empty());
            let roots =
                roots.ok_or_else(|| SetupError::about(path)("it holds no PEM certificate"))?;
            builder = builder.tls_certs_only(roots);
        } else if !is_secure {
            // Loading the system's authorities fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        if let Some((certificate, key)) = own {
            let pem = [read(certificate)?, b"\n".into(), read(key)?].concat();
            let identity = reqwest::Identity::from_pem(&pem);
            builder = builder.identity(identity.map_err(|e| SetupError::about(key)(cause(&e)))?);
        }
        builder.build().map(Self).map_err(|e| SetupError::other(format!("{url}: {}", cause(&e))))
    }

    pub fn request(&self, method: Method, url: &str) -> RequestBuilder {
        self.0.request(method, url)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Nothing was sent.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("no answer in time")]
    TimedOut,
    #[error("bad answer: {0}")]
    Garbled(String),
}

pub async fn send(request: RequestBuilder, max_body: usize) -> Result<Response<Bytes>, Failure> {
    let classify = |error: &(dyn Error + 'static)| match error.downcast_ref::<reqwest::Error>() {
        Some(error) if error.is_connect() => Failure::Unreachable(cause(error)),
        Some(error) if error.is_timeout() => Failure::TimedOut,
        _ => Failure::Garbled(cause(error)),
    };
    let (parts, body) =
        Response::from(request.send().await.map_err(|e| classify(&e))?).into_parts();
    let body = Limited::new(body, max_body).collect().await.map_err(|e| classify(&*e))?;
    Ok(Response::from_parts(parts, body.to_bytes()))
}

/// The innermost error, which is the one that says what happened.
fn cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
