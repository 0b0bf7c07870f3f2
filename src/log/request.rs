//! The HTTP request that a task is serving, which every line from that task names.
//!
//! A `tracing` span would do the same. But it is registered, formatted, entered and closed under
//! locks for each request, which is a large part of the cost of a small read.

use std::sync::{Arc, OnceLock};

use axum::http::{HeaderValue, Method, Request, Uri};

use crate::xcap::Identity;

const MAX_PATH: usize = 1024;

tokio::task_local! {
    static CURRENT: Arc<RequestContext>;
}

pub struct RequestContext {
    id: HeaderValue,
    method: Method,
    uri: Uri,
    caller: OnceLock<Identity>,
}

impl RequestContext {
    pub fn new<B>(id: HeaderValue, request: &Request<B>) -> Arc<Self> {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        Arc::new(Self { id, method, uri, caller: OnceLock::new() })
    }

    /// Makes this the current request while `work` runs.
    pub fn scope<F: Future>(self: Arc<Self>, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// Says who has sent the current request.
    pub fn set_caller(identity: &Identity) {
        _ = CURRENT.try_with(|request| request.caller.set(identity.clone()));
    }

    pub(super) fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    pub(super) fn id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub(super) fn method(&self) -> &str {
        self.method.as_str()
    }

    pub(super) fn may_write(&self) -> bool {
        !self.method.is_safe()
    }

    /// The query is left out, since a client might put a token there.
    pub(super) fn path(&self) -> &str {
        let path = self.uri.path();
        &path[..path.floor_char_boundary(MAX_PATH)]
    }

    pub(super) fn caller(&self) -> Option<&str> {
        self.caller.get().map(Identity::as_str)
    }
}
