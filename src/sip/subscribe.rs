//! Answering a SUBSCRIBE (RFC 6665 4.2.1).

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::Sip;
use super::body::Body;
use super::dialog::Dialog;
use super::message::{Incoming, Refusal, Response, split_parameters};
use super::notifier::{Subscription, Terms};
use crate::auth::{self, Credentials};
use crate::store::Admission;
use crate::subscription::{Lifecycle, MIME_TYPE, Request, Resource};
use crate::sync::lock;
use crate::usage::{Caller, Role};

/// RFC 5875 4.5.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(3600);

/// What is left to do once the 200 has gone out, so that no NOTIFY overtakes it.
pub enum Accepted {
    New(Arc<Subscription>),
    Refreshed(Arc<Subscription>, Box<Terms>, Instant),
}

/// The parts of a SUBSCRIBE, checked.
struct Subscribe {
    /// The `Event` header as NOTIFY repeats it.
    event: String,
    patching: bool,
    expires: Duration,
    body: Body,
}

impl Accepted {
    pub fn proceed(self, sip: &Arc<Sip>) {
        match self {
            Self::New(subscription) => _ = sip.tasks.spawn(subscription.run(sip.clone())),
            Self::Refreshed(subscription, terms, expires) => subscription.refresh(*terms, expires),
        }
    }
}

impl Sip {
    pub(super) async fn subscribe(
        &self,
        request: &Incoming,
    ) -> Result<(Response, Option<Accepted>), Refusal> {
        let subscribe = Subscribe::parse(request)?;
        let (accepted, granted) = match &request.to_tag {
            None => self.open(request, subscribe).await?,
            Some(tag) => self.refresh(tag, request, subscribe).await?,
        };
        let response = Response::ok()
            .with("Expires", granted.as_secs())
            .with("Contact", self.contact(&request.flow));
        Ok((response, Some(accepted)))
    }

    async fn open(
        &self,
        request: &Incoming,
        subscribe: Subscribe,
    ) -> Result<(Accepted, Duration), Refusal> {
        let caller = self.identify(request, &subscribe.body).await?;
        let caller = caller.ok_or_else(|| self.unauthenticated(auth::Refusal::Missing))?;
        let uris = subscribe
            .body
            .uris
            .ok_or_else(|| Refusal::new(400, "the body needs a resource list"))?;
        let (wanted, dialog) =
            (self.request(&caller, uris)?, Dialog::new(request, subscribe.event)?);
        let granted = self.grant(subscribe.expires, &caller);

        // A retransmission that reaches another node has the same ID.
        let id = format!("{} {} {}", dialog.call_id, request.from_tag, request.cseq);
        let id = hex::encode(&<sha2::Sha256 as sha2::Digest>::digest(id)[..16]);
        let limit = if caller.role == Some(Role::Server) {
            self.config.per_server
        } else {
            self.config.per_identity
        };
        if self.stopping.is_cancelled() {
            return Err(Refusal::busy());
        }
        match self.ledger.add(&id, &caller, granted, &dialog, limit).await? {
            Admission::Admitted => {}
            Admission::Duplicate => {
                return Err(Refusal::new(482, "this request has made a subscription already"));
            }
            Admission::TooMany => {
                return Err(Refusal::new(
                    403,
                    format!("{} has {limit} subscriptions already", caller.identity),
                ));
            }
        }
        let terms = Terms { caller, dialog, patching: subscribe.patching, request: Some(wanted) };
        let lifecycle = Lifecycle::new(self.config.interval, Instant::now() + granted);
        let subscription = Arc::new(Subscription::new(id, request, terms, lifecycle));
        lock(&self.subscriptions).insert(request.local_tag(), subscription.clone());
        Ok((Accepted::New(subscription), granted))
    }

    /// Knowing the dialog is enough to refresh it. Moving it to another host takes credentials.
    async fn refresh(
        &self,
        tag: &str,
        request: &Incoming,
        subscribe: Subscribe,
    ) -> Result<(Accepted, Duration), Refusal> {
        let subscription =
            lock(&self.subscriptions).get(tag).cloned().ok_or_else(Refusal::no_dialog)?;
        let (known, mut dialog) = subscription.claim(request, &subscribe.event)?;
        let proven = self.identify(request, &subscribe.body).await?;
        if proven.as_ref().is_some_and(|proven| proven.identity == known.identity)
            && request.header("Contact").is_some()
        {
            dialog.retarget(request)?;
        } else if !dialog.reconnect(request) {
            return Err(self.unauthenticated(auth::Refusal::Missing));
        }
        let caller = match proven {
            Some(caller) if caller.proof.is_token() && caller.identity != known.identity => {
                return Err(Refusal::new(403, "the subscription is someone else's"));
            }
            // A proxy may assert the radio's SIP identity, which is not the MCPTT ID in its token.
            Some(caller)
                if caller.identity == known.identity
                    && (caller.proof.is_token() || !known.proof.is_token()) =>
            {
                caller
            }
            _ => known,
        };
        self.authenticator
            .recheck(&caller)
            .await
            .map_err(|refusal| self.unauthenticated(refusal))?;
        let wanted = subscribe.body.uris.map(|uris| self.request(&caller, uris)).transpose()?;
        let granted = self.grant(subscribe.expires, &caller);
        if !self.ledger.update(&subscription.id, &caller, granted, &dialog).await? {
            return Err(Refusal::no_dialog());
        }
        let terms = Terms { caller, dialog, patching: subscribe.patching, request: wanted };
        Ok((Accepted::Refreshed(subscription, Box::new(terms), Instant::now() + granted), granted))
    }

    /// `None` if the request has no credentials at all.
    async fn identify(&self, request: &Incoming, body: &Body) -> Result<Option<Caller>, Refusal> {
        let bearer = body.token.as_ref().map(|token| format!("Bearer {token}"));
        // With a token, the request is a client's, whichever server has passed it on.
        let asserted =
            Vec::from_iter(request.headers("P-Asserted-Identity").filter(|_| bearer.is_none()))
                .join(", ");
        let credentials = Credentials {
            address: request.flow.remote().ip(),
            certified: request
                .flow
                .connection()
                .and_then(|connection| connection.certified.as_ref()),
            authorization: bearer.as_deref().or(request.header("Authorization")),
            asserted: if asserted.is_empty() { &[] } else { &[&asserted] },
            member_of: &[],
            method: "SUBSCRIBE",
            // Proxies rewrite the Request-URI (RFC 3261 22.4).
            target: None,
        };
        match self.authenticator.authenticate(&credentials).await {
            Ok(caller) if !caller.has_scope(None) => {
                Err(Refusal::new(403, "the token has no management scope"))
            }
            Ok(caller) => Ok(Some(caller)),
            Err(auth::Refusal::Missing) => Ok(None),
            Err(refusal) => Err(self.unauthenticated(refusal)),
        }
    }

    fn unauthenticated(&self, refusal: auth::Refusal) -> Refusal {
        match refusal {
            auth::Refusal::Store(error) => return error.into(),
            auth::Refusal::TooFast { seconds } => {
                return Refusal::new(503, &refusal).with("Retry-After", seconds);
            }
            _ => {}
        }
        let challenges = self.authenticator.challenges(&refusal).into_iter();
        challenges.fold(Refusal::new(401, &refusal), |refusal, challenge| {
            refusal.with("WWW-Authenticate", challenge)
        })
    }

    fn request(&self, caller: &Caller, uris: Vec<String>) -> Result<Request, Refusal> {
        if uris.len() > self.config.uris {
            return Err(Refusal::new(
                413,
                format!("a subscription has at most {} URIs", self.config.uris),
            ));
        }
        let parsed = uris.iter().filter_map(|uri| {
            Resource::parse(&self.hub.service, caller, &self.root, uri).transpose()
        });
        let mut resources = parsed.collect::<Result<Vec<_>, _>>()?;
        resources.shrink_to_fit();
        Ok(Request { resources, root: self.root.clone(), max_documents: self.config.documents })
    }

    /// Whole seconds, and never past the credentials.
    fn grant(&self, asked: Duration, caller: &Caller) -> Duration {
        let left = caller
            .proof
            .expires()
            .map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        Duration::from_secs(asked.min(self.config.max_expires).min(left.unwrap_or(asked)).as_secs())
    }
}

impl Subscribe {
    fn parse(request: &Incoming) -> Result<Self, Refusal> {
        if let Some(required) = request.header("Require") {
            return Err(
                Refusal::new(420, "no extension is supported").with("Unsupported", required)
            );
        }
        let (package, parameter) =
            split_parameters(request.header("Event").or(request.header("o")).unwrap_or_default());
        if package != "xcap-diff" {
            return Err(Refusal::new(489, "the event package must be xcap-diff"));
        }
        let mut accepted = request
            .headers("Accept")
            .flat_map(|line| line.split(','))
            .map(split_parameters)
            .peekable();
        let is_acceptable = accepted.peek().is_none()
            || accepted.any(|(range, parameter)| {
                matches!(range.as_str(), MIME_TYPE | "application/*" | "*/*")
                    && parameter("q").is_none_or(|q| q.parse() != Ok(0.0))
            });
        if !is_acceptable {
            return Err(Refusal::new(406, format!("Accept must include {MIME_TYPE}")));
        }
        let expires = match request.header("Expires") {
            None => DEFAULT_EXPIRY,
            Some(digits)
                if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                Duration::from_secs(digits.parse().unwrap_or(u64::MAX))
            }
            Some(_) => return Err(Refusal::new(400, "Expires must be a number of seconds")),
        };
        let mode = parameter("diff-processing").map(str::to_ascii_lowercase);
        Ok(Self {
            event: parameter("id").map_or(package.clone(), |id| format!("{package};id={id}")),
            // A notifier may answer "aggregate" with the simpler mode (RFC 5875 4.7).
            patching: matches!(mode.as_deref(), Some("xcap-patching" | "aggregate")),
            expires,
            body: Body::parse(request)?,
        })
    }
}
