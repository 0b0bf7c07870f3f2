//! A running server, as the commands that work through one see it.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use axum::http::header::{
    CONTENT_LOCATION, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH, RETRY_AFTER,
};
use axum::http::{Response, StatusCode};
use bytes::Bytes;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Result;
use crate::auth::Role;
use crate::client::{self, Client, Failure};
use crate::gmop;
use crate::group::GroupId;
use crate::group::names::GMOP_TYPES;
use crate::xcap::Identity;
use crate::xml::{self, Document};

const TIMEOUT: Duration = Duration::from_secs(120);
const ATTEMPTS: usize = 10;

#[derive(clap::Args)]
pub struct Origin {
    /// The server's origin
    #[arg(long, env = "GMS_SERVER", default_value = "http://127.0.0.1:8080", value_name = "URL")]
    server: String,
    /// The authority of its TLS certificate [default: the system's]
    #[arg(long, env = "GMS_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A client certificate to show, for a server that asks for one
    #[arg(long, env = "GMS_CERT", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The certificate's private key [default: in the certificate's file]
    #[arg(long, env = "GMS_KEY", value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Login {
    #[command(flatten)]
    origin: Origin,
    /// A bearer token, such as `gms token` prints
    #[arg(long, env = "GMS_TOKEN", hide_env_values = true)]
    token: String,
}

pub struct Remote {
    pub me: Me,
    client: Client,
    origin: String,
    token: String,
}

#[derive(Deserialize)]
pub struct Me {
    pub identity: Identity,
    pub role: Option<Role>,
    pub max_priority: u8,
    xcap_root: String,
}

pub struct Stored {
    pub document: Document,
    pub etag: String,
}

/// What must hold of a group for an edit to be made.
pub enum Condition {
    None,
    IsNew,
    HasEtag(String),
}

impl Origin {
    /// Succeeds if the server and its database answer.
    pub async fn check_ready(self) -> Result {
        let (client, origin) = self.client(Duration::from_secs(15))?;
        let answer =
            client::send(client.request(Method::GET, &format!("{origin}/readyz")), 4096).await;
        accepted(answer.map_err(|failure| format!("{origin}: {failure}"))?)
            .map(|_| ExitCode::SUCCESS)
    }

    fn client(self, timeout: Duration) -> Result<(Client, String)> {
        let url = reqwest::Url::parse(&self.server)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("--server is an origin such as http://127.0.0.1:8080")?;
        let origin = url.origin().ascii_serialization();
        let own = self.cert.as_deref().map(|cert| (cert, self.key.as_deref().unwrap_or(cert)));
        Ok((Client::new(&origin, self.ca.as_deref(), own, timeout)?, origin))
    }
}

impl Login {
    pub async fn connect(self) -> Result<Remote> {
        let ((client, origin), token) =
            (self.origin.client(TIMEOUT)?, self.token.trim().to_owned());
        let asking =
            client.request(Method::GET, &format!("{origin}/api/v1/me")).bearer_auth(&token);
        let answer = async { accepted(send(asking).await?) }
            .await
            .map_err(|why| format!("{origin}: {why}"))?;
        let me = serde_json::from_slice(answer.body())
            .map_err(|_| format!("{origin} is not a gms server"))?;
        Ok(Remote { me, client, origin, token })
    }
}

impl Remote {
    pub async fn json<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_slice(accepted(send(self.api(Method::GET, path)).await?)?.body())?)
    }

    /// The items of the field `list`, from every page of a `path` that has a query already.
    pub async fn all_pages<T: DeserializeOwned>(&self, path: &str, list: &str) -> Result<Vec<T>> {
        let (mut items, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let page: Value = self.json(&format!("{path}&after={}", query_value(&after))).await?;
            items.extend(Vec::<T>::deserialize(&page[list])?);
            next = page["next"].as_str().map(String::from);
        }
        Ok(items)
    }

    /// Sends an edit to the API. Returns the answer, or null if it has no body.
    pub async fn edit(
        &self,
        method: Method,
        path: &str,
        condition: Condition,
        body: Option<Value>,
    ) -> Result<Value> {
        let request = self.api(method, path).header(CONTENT_TYPE, "application/json");
        let request = request.body(body.map(|body| body.to_string()).unwrap_or_default());
        let (request, if_unmet) = match condition {
            Condition::None => (request, "a precondition failed"),
            Condition::IsNew => (request.header(IF_NONE_MATCH, "*"), "the group exists already"),
            Condition::HasEtag(etag) => {
                (request.header(IF_MATCH, etag), "the group does not have that ETag now")
            }
        };
        let mut is_in_doubt = false;
        let answer = send_and_watch(request, |answer| is_in_doubt |= leaves_doubt(answer)).await;
        let outcome = answer.map_err(Into::into).and_then(|answer| match answer.status() {
            StatusCode::PRECONDITION_FAILED => Err(format!("{if_unmet} (412)").into()),
            StatusCode::NO_CONTENT => Ok(Value::Null),
            _ => Ok(serde_json::from_slice(accepted(answer)?.body())?),
        });
        outcome.map_err(|why| if is_in_doubt { in_doubt(why) } else { why })
    }

    /// `None` if nothing is stored there, even if a master stands in.
    pub async fn get(&self, path: &str) -> Result<Option<Stored>> {
        let answer = send(self.xcap(Method::GET, path)).await?;
        if answer.status() == StatusCode::NOT_FOUND
            || answer.headers().contains_key(CONTENT_LOCATION)
        {
            return Ok(None);
        }
        let (head, body) = accepted(answer)?.into_parts();
        let etag = head.headers.get(ETAG).ok_or("the answer has no ETag")?.to_str()?.to_owned();
        Ok(Some(Stored { document: Document::parse(xml::decode_stored(body)?, usize::MAX)?, etag }))
    }

    /// Asks only once, so that a server or partner that is in trouble causes no long delay.
    pub async fn get_without_members(&self, id: &GroupId) -> Result<Document> {
        let request =
            self.xcap(Method::POST, &id.global_path()).header(CONTENT_TYPE, GMOP_TYPES[0]);
        let request = request.body(gmop::request("get-excluding-memberlist", ""));
        let answer = accepted(client::send(request, usize::MAX).await?)?;
        Ok(Document::parse(xml::decode_stored(answer.into_body())?, usize::MAX)?)
    }

    pub fn api(&self, method: Method, path: &str) -> RequestBuilder {
        self.client
            .request(method, &format!("{}/api/v1/{path}", self.origin))
            .bearer_auth(&self.token)
    }

    pub fn xcap(&self, method: Method, path: &str) -> RequestBuilder {
        self.client
            .request(method, &format!("{}{}/{path}", self.origin, self.me.xcap_root))
            .bearer_auth(&self.token)
    }
}

/// Sends a write, on condition that its document has `etag`, or with `None` does not exist.
pub async fn write(
    request: RequestBuilder,
    etag: Option<&str>,
    mime_type: &str,
    body: Bytes,
) -> Result<()> {
    let effect = Effect::of(&request, mime_type, &body);
    let request = match etag {
        Some(etag) => request.header(IF_MATCH, etag),
        None => request.header(IF_NONE_MATCH, "*"),
    };
    let mut is_in_doubt = false;
    let request = request.header(CONTENT_TYPE, mime_type).body(body);
    let answer = send_and_watch(request, |answer| is_in_doubt |= leaves_doubt(answer)).await;
    let is_refused = answer.as_ref().is_ok_and(|answer| answer.status().is_client_error());
    let outcome = answer.map_err(Into::into).and_then(|answer| match (answer.status(), etag) {
        (StatusCode::PRECONDITION_FAILED, Some(_)) => {
            Err("it has been changed meanwhile; run this again".into())
        }
        (StatusCode::PRECONDITION_FAILED, None) => {
            Err("there is a document in its place already".into())
        }
        _ => accepted(answer).map(drop),
    });
    let Err(why) = outcome.map_err(|why| why.to_string()) else { return Ok(()) };
    // A repeat is refused if an earlier attempt took effect after all, so we look.
    let Some(effect) = effect.filter(|_| is_in_doubt) else { return Err(why.into()) };
    match effect.look_for().await {
        Some(true) => Ok(()),
        Some(false) if is_refused => Err(why.into()),
        _ => Err(in_doubt(why)),
    }
}

pub fn query_value(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn in_doubt(why: impl std::fmt::Display) -> Box<dyn std::error::Error> {
    format!("{why}; the write may still take effect, so check before you repeat it").into()
}

/// What a write leaves behind if it succeeds.
struct Effect {
    /// A GET of the document that is written.
    read: RequestBuilder,
    method: Method,
    body: Bytes,
}

impl Effect {
    /// `None` for a request that changes nothing.
    fn of(write: &RequestBuilder, mime_type: &str, body: &Bytes) -> Option<Self> {
        let (client, request) = write.try_clone()?.build_split();
        let mut request = request.ok()?;
        let method = std::mem::replace(request.method_mut(), Method::GET);
        let read = RequestBuilder::from_parts(client, request);
        (method != Method::POST || GMOP_TYPES.contains(&mime_type)).then(|| Self {
            read,
            method,
            body: body.clone(),
        })
    }

    /// Whether it is there; `None` if the server does not say.
    async fn look_for(self) -> Option<bool> {
        let answer = send(self.read).await.ok()?;
        if answer.status() == StatusCode::NOT_FOUND {
            return Some(self.method == Method::DELETE);
        }
        let stored = accepted(answer).ok()?.into_body();
        let parse = |bytes| Document::parse(xml::decode_stored(bytes).ok()?, usize::MAX).ok();
        Some(match self.method {
            Method::PUT => stored == self.body,
            // A regroup stores the group that is inside the request.
            Method::POST => {
                let (stored, sent) = (parse(stored)?, parse(self.body)?);
                sent.root().subtree().any(|element| element.is_equivalent_to(stored.root()))
            }
            _ => false,
        })
    }
}

type Answer = std::result::Result<Response<Bytes>, Failure>;

/// Whether a write that got this answer may have taken effect, though the answer does not say so.
fn leaves_doubt(answer: &Answer) -> bool {
    match answer {
        Ok(answer) => answer.status().is_server_error(),
        Err(failure) => !matches!(failure, Failure::Unreachable(_)),
    }
}

async fn send(request: RequestBuilder) -> Result<Response<Bytes>> {
    Ok(send_and_watch(request, |_| {}).await?)
}

/// Waits and repeats when the server asks for that, and shows each answer to `watch`. Every write
/// is conditional or gives the same result twice, so it is safe to repeat.
async fn send_and_watch(request: RequestBuilder, mut watch: impl FnMut(&Answer)) -> Answer {
    for copy in std::iter::from_fn(|| request.try_clone()).take(ATTEMPTS - 1) {
        let answer = client::send(copy, usize::MAX).await;
        watch(&answer);
        let wait = answer.as_ref().ok().and_then(|answer| answer.headers().get(RETRY_AFTER));
        match wait.and_then(|wait| wait.to_str().ok()?.parse::<u8>().ok()) {
            Some(seconds) => tokio::time::sleep(Duration::from_secs(seconds.into())).await,
            None => return answer,
        }
    }
    let answer = client::send(request, usize::MAX).await;
    watch(&answer);
    answer
}

/// Turns a refusal, in any of the server's three forms, into its reason.
fn accepted(answer: Response<Bytes>) -> Result<Response<Bytes>> {
    if answer.status().is_success() {
        return Ok(answer);
    }
    let text = String::from_utf8_lossy(answer.body());
    let json = || {
        Some(serde_json::from_str::<serde_json::Value>(&text).ok()?["error"].as_str()?.to_owned())
    };
    let conflict = || {
        let report = Document::parse(text.to_string().into(), 8).ok()?;
        Some(report.root().children().next()?.value_of("phrase")?.into_owned())
    };
    let reason =
        json().or_else(conflict).unwrap_or_else(|| text.trim().chars().take(500).collect());
    Err(format!("{reason} ({})", answer.status().as_u16()).into())
}
