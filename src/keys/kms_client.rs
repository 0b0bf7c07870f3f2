//! Asking the KMS for our keys (TS 33.180 D.2).

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use reqwest::header::{ACCEPT, CONTENT_LENGTH};
use zeroize::Zeroizing;

use super::material::{Response, Responses};
use crate::client::{self, Client};
use crate::config::{KeysConfig, SetupError};
use crate::mikey::{read_certificates, read_key_sets};

const TREE: &str = "/keymanagement/identity/v1";
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE: usize = 4 << 20;

/// From 1900, where NTP's times begin, to 1970.
const NTP_OFFSET: u64 = 2_208_988_800;

pub struct KmsClient {
    client: Client,
    /// Ends with [`TREE`].
    base: String,
    token_file: Option<PathBuf>,
    uri: String,
}

impl KmsClient {
    pub fn new(url: &str, settings: &KeysConfig, uri: &str) -> Result<Self, SetupError> {
        let client = Self {
            client: Client::new(url, settings.ca.as_deref(), None, TIMEOUT)?,
            base: format!("{}{TREE}", url.trim_end_matches('/').trim_end_matches(TREE)),
            token_file: settings.token_file.clone(),
            uri: uri.into(),
        };
        client.token().map_err(SetupError::other)?;
        Ok(client)
    }

    /// A KMS may refuse keys for the next period, and need not have other KMSs' certificates. If it
    /// does not give those this time, the ones in `earlier` are kept.
    pub async fn fetch(&self, now: u64, earlier: Option<&Responses>) -> Result<Responses, String> {
        let init = self.post("init").await?;
        let certificates = read_certificates(init.xml.as_bytes());
        let certificates = certificates.map_err(|error| format!("{}: {error}", init.source))?;

        // RFC 3986's unreserved characters stay as they are, as in the standard's example.
        let escaped = const { &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_') };
        let path = format!("keyprov/{}", utf8_percent_encode(&self.uri, escaped));
        let mut keyprov = vec![self.post(&path).await?];
        if let Some(own) = certificates.first() {
            let next_period = own.period_end(own.period_at(now));
            let ntp_seconds = next_period.wrapping_add(NTP_OFFSET) as u32;
            let next = self.post(&format!("{path}/{ntp_seconds:08X}00000000")).await;
            let next = next.ok().filter(|next| read_key_sets(next.xml.as_bytes()).is_ok());
            let is_same_kms = |earlier: &&Responses| {
                read_certificates(earlier.init.xml.as_bytes())
                    .is_ok_and(|earlier| earlier.first() == Some(own))
            };
            keyprov.extend(next.or_else(|| earlier.filter(is_same_kms)?.keyprov.get(1).cloned()));
        }

        let cache = self.post("certcache").await.ok();
        let others = match cache.filter(|cache| read_certificates(cache.xml.as_bytes()).is_ok()) {
            Some(cache) => vec![cache],
            None => earlier.map(|earlier| earlier.others.clone()).unwrap_or_default(),
        };
        Ok(Responses { init, keyprov, others })
    }

    async fn post(&self, path: &str) -> Result<Response, String> {
        let source = format!("{}/{path}", self.base);
        let mut request = self.client.request(Method::POST, &source);
        request = request.header(ACCEPT, "application/xml").header(CONTENT_LENGTH, 0);
        if let Some(token) = self.token()? {
            request = request.bearer_auth(token.trim());
        }
        let answer = client::send(request, MAX_RESPONSE).await;
        let answer = answer.map_err(|failure| format!("{source}: {failure}"))?;
        if !answer.status().is_success() {
            // The body is not quoted, since it could hold a key.
            let cause = read_key_sets(answer.body()).err().map(|error| error.to_string());
            let cause = cause.filter(|cause| cause.contains("KmsError"));
            let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
            return Err(format!("{source}: the KMS answered {}{cause}", answer.status()));
        }
        Response::new(source, answer.into_body().into())
    }

    /// Read for each request, since whoever renews the token replaces the file.
    fn token(&self) -> Result<Option<Zeroizing<String>>, String> {
        let read = |path: &PathBuf| match std::fs::read_to_string(path) {
            Ok(token) => Ok(Zeroizing::new(token)),
            Err(error) => Err(format!("keys.token_file: {}: {error}", path.display())),
        };
        self.token_file.as_ref().map(read).transpose()
    }
}
