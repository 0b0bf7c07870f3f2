//! Asking the KMS for our keys (TS 33.180 D.2).

use std::path::PathBuf;
use std::time::Duration;

use metrics::counter;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use reqwest::header::{ACCEPT, CONTENT_LENGTH};
use zeroize::Zeroizing;

use super::issued::{Fault, Response, Responses};
use crate::client::{self, Client};
use crate::config::{KeysConfig, SetupError};
use crate::mikey::{KmsError, read_key_sets};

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

    /// If the KMS fails to give the next period's keys or other KMSs' certificates this time, those
    /// in `earlier` are kept.
    pub async fn fetch(&self, now: u64, earlier: Option<&Responses>) -> Result<Responses, Fault> {
        let init = self.post("init").await?.found()?;
        let certificate = init.certificates()?.into_iter().next();

        // As in the standard's example, dots are not escaped.
        let escaped = const { &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_') };
        let path = format!("keyprov/{}", utf8_percent_encode(&self.uri, escaped));
        let keyprov = self.post(&path).await?.found()?;

        let next_period = certificate.map_or(now, |own| own.period_end(own.period_at(now)));
        let ntp_seconds = next_period.wrapping_add(NTP_OFFSET) as u32;
        let next = self.post(&format!("{path}/{ntp_seconds:08X}00000000")).await;
        let next_keyprov = next.and_then(Answer::found).map(Some).unwrap_or_else(|fault| {
            tracing::info!("the KMS gives no keys for the next period: {fault}");
            earlier?.next_keyprov.clone()
        });
        let certcache = self.certcache().await.unwrap_or_else(|fault| {
            counter!("gms_kms_failures_total").increment(1);
            tracing::warn!("{fault}; keeping the certificates of other KMSs that we had");
            earlier?.certcache.clone()
        });
        Ok(Responses { init, keyprov, next_keyprov, certcache })
    }

    /// `None` if the KMS offers none.
    async fn certcache(&self) -> Result<Option<Response>, Fault> {
        match self.post("certcache").await? {
            Answer::Found(cache) => cache.certificates().map(|_| Some(cache)),
            Answer::NotOffered(_) => Ok(None),
        }
    }

    async fn post(&self, path: &str) -> Result<Answer, Fault> {
        let source = format!("{}/{path}", self.base);
        let mut request = self.client.request(Method::POST, &source);
        request = request.header(ACCEPT, "application/xml").header(CONTENT_LENGTH, 0);
        if let Some(token) = self.token()? {
            request = request.bearer_auth(token.trim());
        }
        let answer = client::send(request, MAX_RESPONSE).await;
        let (head, body) = answer.map_err(|failure| Fault::new(&source, failure))?.into_parts();
        if head.status.is_success() {
            return Response::new(source, body.into()).map(Answer::Found);
        }
        // Nothing else of the body is quoted, since it could hold a key.
        let cause = match read_key_sets(&body) {
            Err(error @ KmsError::Refused { .. }) => format!(" ({error})"),
            _ => String::new(),
        };
        let fault = Fault::new(&source, format!("the KMS answered {}{cause}", head.status));
        match head.status.as_u16() {
            404 | 405 | 501 => Ok(Answer::NotOffered(fault)),
            _ => Err(fault),
        }
    }

    /// Read for each request, since whoever renews the token replaces the file.
    fn token(&self) -> Result<Option<Zeroizing<String>>, Fault> {
        let read = |path: &PathBuf| {
            let token = std::fs::read_to_string(path).map(Zeroizing::new);
            token.map_err(|error| Fault::new(&path.display().to_string(), error))
        };
        self.token_file.as_ref().map(read).transpose()
    }
}

enum Answer {
    Found(Response),
    /// The KMS has no such resource.
    NotOffered(Fault),
}

impl Answer {
    fn found(self) -> Result<Response, Fault> {
        match self {
            Self::Found(response) => Ok(response),
            Self::NotOffered(fault) => Err(fault),
        }
    }
}
