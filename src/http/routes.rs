//! Which handler answers a request.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::Method;
use axum::http::header::AUTHORIZATION;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{any, get};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use tower_http::catch_panic::{CatchPanicLayer, DefaultResponseForPanic, ResponseForPanic};

use super::{App, Error, admission, api, prometheus, xcap};
use crate::service;

/// The first segment of every route but XCAP's. The XCAP root may be `/` itself, so it cannot be
/// told by its own.
const OTHER_ROUTES: [&str; 6] = ["", "api", "console", "healthz", "metrics", "readyz"];

pub struct Routes {
    app: Arc<App>,
    router: TowerToHyperService<Router>,
}

impl Routes {
    /// `console` is the other edge that shares the port.
    pub fn new(app: App, console: Router<Arc<App>>) -> Self {
        let app = Arc::new(app);
        let router = api::router()
            .route("/", any(front_page))
            // XCAP paths are full of characters that a router would read as syntax.
            .fallback(xcap::handle)
            .layer(from_fn_with_state(app.clone(), admission::layer))
            // Its sign-in reads a stranger's body, which must not take up the radios' capacity.
            .merge(console)
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(prometheus::metrics))
            .layer(CatchPanicLayer::new())
            .with_state(app.clone());
        Self { app, router: TowerToHyperService::new(router) }
    }

    /// Most requests are XCAP GETs. They skip the router, each of whose layers would clone and
    /// allocate on the way to the same handler.
    pub(super) fn answer(&self, request: Request) -> BoxFuture<'static, Response> {
        let first_segment = request.uri().path().split('/').nth(1).unwrap_or_default();
        if request.method() == Method::GET && !OTHER_ROUTES.contains(&first_segment) {
            xcap_get(self.app.clone(), request)
        } else {
            self.router.call(request).map(|Ok(response)| response).boxed()
        }
    }
}

/// Does what the router's layers would: it admits the request, and turns a panic into a 500.
fn xcap_get(app: Arc<App>, request: Request) -> BoxFuture<'static, Response> {
    let reading = async move {
        admission::admit(&app, request, |request| xcap::respond(&app, request)).await
    };
    let answer = AssertUnwindSafe(reading).catch_unwind().map(|outcome| match outcome {
        Ok(Ok(response)) => response,
        Ok(Err(error)) => error.into_response(),
        Err(panic) => DefaultResponseForPanic::default().response_for_panic(panic).into_response(),
    });
    answer.boxed()
}

/// A person is led to the console. A client that brings credentials is told where the XCAP root is.
async fn front_page(app: State<Arc<App>>, request: Request) -> Response {
    if request.method().is_safe() && !request.headers().contains_key(AUTHORIZATION) {
        return Redirect::to("/console").into_response();
    }
    xcap::handle(app, request).await.into_response()
}

async fn ready(State(app): State<Arc<App>>) -> Result<&'static str, Error> {
    app.service.store.ping().await.map_err(service::Error::from)?;
    Ok("ready\n")
}
