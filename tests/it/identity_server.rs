//! Tokens from an outside identity server.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use axum::http::StatusCode;
use axum::routing::get;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site, eventually};

on_both_stores!(
    every_claim_is_checked,
    scopes_limit_a_token_and_it_carries_no_role,
    a_new_key_is_fetched_but_unknown_ones_cause_no_storm,
    a_withdrawn_key_stops_working,
    an_outage_locks_nobody_out_even_after_a_restart,
);

pub struct Key {
    id: String,
    algorithm: Algorithm,
    private: EncodingKey,
}

impl Key {
    pub fn ec(id: &str) -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let private = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        Self { id: id.into(), algorithm: Algorithm::ES256, private }
    }

    fn rsa(id: &str) -> Self {
        let pkcs8 = aws_lc_rs::rsa::KeyPair::generate(KeySize::Rsa2048).unwrap().as_der().unwrap();
        // At this key size, PKCS #1 is what follows the first 26 bytes of PKCS #8.
        let private = EncodingKey::from_rsa_der(&pkcs8.as_ref()[26..]);
        Self { id: id.into(), algorithm: Algorithm::RS256, private }
    }

    /// A token for the owner, with `changes` made to its claims. A null removes one.
    pub fn sign(&self, issuer: &str, changes: Value) -> String {
        let mut claims = json!({
            "iss": issuer, "aud": "gms", "exp": now() + 600, "mcptt_id": OWNER,
            "scope": "openid 3gpp:mc:ptt_group_management_service",
        });
        let fields = claims.as_object_mut().unwrap();
        fields.extend(changes.as_object().unwrap().clone());
        fields.retain(|_, value| !value.is_null());
        let mut header = Header::new(self.algorithm);
        header.kid = Some(self.id.clone());
        jsonwebtoken::encode(&header, &claims, &self.private).unwrap()
    }
}

fn now() -> u64 {
    jsonwebtoken::get_current_timestamp()
}

fn key_set(keys: &[&Key]) -> String {
    let public = |key: &&Key| {
        let mut jwk = Jwk::from_encoding_key(&key.private, key.algorithm).unwrap();
        jwk.common.key_id = Some(key.id.clone());
        json!(jwk)
    };
    let unusable =
        [json!({"kty": "oct", "kid": "hmac", "k": "c2VjcmV0"}), json!({"kty": "future"})];
    json!({"keys": keys.iter().map(public).chain(unusable).collect::<Vec<_>>()}).to_string()
}

/// A server that trusts `keys` for the issuer `idms`.
pub async fn trusting(backend: Backend, keys: &[&Key]) -> Gms {
    let site = Site::new(
        backend,
        "[[auth.issuer]]\nissuer = 'idms'\naudience = 'gms'\njwks_file = 'jwks'",
    )
    .await;
    site.write("jwks", key_set(keys));
    site.start().await
}

#[derive(Clone, Default)]
struct IdentityServer {
    url: String,
    /// `None` is an outage.
    keys: Arc<Mutex<Option<String>>>,
    fetches: Arc<AtomicUsize>,
}

impl IdentityServer {
    async fn start(keys: &[&Key]) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), ..Self::default() };
        server.publish(keys);
        let metadata =
            json!({"issuer": server.url, "jwks_uri": format!("{}/keys", server.url)}).to_string();
        let state = server.clone();
        let serve_keys = async move || {
            state.fetches.fetch_add(1, Ordering::SeqCst);
            state.keys.lock().unwrap().clone().ok_or(StatusCode::BAD_GATEWAY)
        };
        let router = axum::Router::new()
            .route("/.well-known/openid-configuration", get(metadata))
            .route("/keys", get(serve_keys));
        tokio::spawn(axum::serve(listener, router).into_future());
        server
    }

    fn publish(&self, keys: &[&Key]) {
        *self.keys.lock().unwrap() = Some(key_set(keys));
    }

    async fn gms(&self, backend: Backend, more: &str) -> Gms {
        let gms = Gms::with(
            backend,
            &format!("[[auth.issuer]]\nissuer = '{}'\naudience = 'gms'\n{more}", self.url),
        )
        .await;
        let is_copy =
            |entry: std::fs::DirEntry| entry.path().extension().is_some_and(|e| e == "json");
        eventually("it has the keys", async || {
            gms.path("gms-data").read_dir().unwrap().flatten().any(is_copy)
        })
        .await;
        gms
    }

    async fn status(&self, gms: &Gms, key: &Key) -> u16 {
        gms.bearer(&key.sign(&self.url, json!({}))).get(CAPS).await.status
    }
}

async fn every_claim_is_checked(backend: Backend) {
    let (ec, rsa) = (Key::ec("ec"), Key::rsa("rsa"));
    let gms = trusting(backend, &[&ec, &rsa]).await;
    for key in [&ec, &rsa] {
        for (changes, status, cause) in [
            (json!({}), 200, ""),
            (json!({"aud": ["other", "gms"], "nbf": now() + 5}), 200, ""),
            (json!({"mcptt_id": null, "mcvideo_id": OWNER, "mcdata_id": ADMIN}), 200, ""),
            (json!({"mcptt_id": null, "mcdata_id": OWNER}), 200, ""),
            (json!({"mcptt_id": null, "sub": OWNER}), 401, "no mcptt_id"),
            (json!({"mcptt_id": "dispatch"}), 401, "not a sip:"),
            (json!({"iss": "other"}), 401, "issuer"),
            (json!({"iss": "gms"}), 401, "not signed"),
            (json!({"aud": "other"}), 401, "audience"),
            (json!({"aud": null}), 401, "lacks"),
            (json!({"exp": null}), 401, "lacks"),
            (json!({"exp": now() - 5}), 401, "expired"),
            (json!({"nbf": now() + 300}), 401, "not valid yet"),
        ] {
            gms.bearer(&key.sign("idms", changes))
                .get(&directory(OWNER))
                .await
                .is(status)
                .says(cause);
        }
    }
    // The last two ask for a public or a published key to be used as an HMAC secret.
    let hmac = |id: &str, secret: &[u8]| Key {
        id: id.into(),
        algorithm: Algorithm::HS256,
        private: EncodingKey::from_secret(secret).unwrap(),
    };
    let other_algorithm =
        Key { algorithm: Algorithm::PS256, id: "rsa".into(), private: rsa.private.clone() };
    for key in [
        Key::ec("ec"),
        other_algorithm,
        hmac("rsa", key_set(&[&rsa]).as_bytes()),
        hmac("hmac", b"secret"),
    ] {
        gms.bearer(&key.sign("idms", json!({}))).get(CAPS).await.is(401).says("not signed");
    }
}

async fn scopes_limit_a_token_and_it_carries_no_role(backend: Backend) {
    let key = Key::ec("k");
    let gms = trusting(backend, &[&key]).await;
    gms.owner().create("north", &[]).await;
    for (scope, groups, caps) in [
        (json!("3gpp:mc:video_group_management_service"), 200, 200),
        (json!(["3gpp:mc:data_group_management_service"]), 200, 200),
        (json!("3gpp:mc:ptt_config_management_service"), 403, 200),
        (json!("openid 3gpp:mc:ptt_service"), 403, 403),
        (Value::Null, 403, 403),
    ] {
        let holder = gms.bearer(&key.sign("idms", json!({"scope": scope})));
        holder.get(CAPS).await.is(caps);
        let reply = holder.get(&path("north")).await.is(groups);
        assert!(groups == 200 || reply.header("www-authenticate").contains("insufficient_scope"));
        assert_eq!(holder.get(&directory(OWNER)).await.body.contains("/north"), groups == 200);
    }
    let pretender = key.sign("idms", json!({"mcptt_id": ADMIN, "role": "admin"}));
    gms.bearer(&pretender).get(&path("north")).await.is(403);
}

async fn a_new_key_is_fetched_but_unknown_ones_cause_no_storm(backend: Backend) {
    let (old, new) = (Key::ec("old"), Key::ec("new"));
    let server = IdentityServer::start(&[&old]).await;
    let gms = server.gms(backend, "cooldown = '1h'").await;
    assert_eq!(server.status(&gms, &old).await, 200);
    server.publish(&[&old, &new]);
    assert_eq!(server.status(&gms, &new).await, 200);
    for n in 0..20 {
        assert_eq!(server.status(&gms, &Key::ec(&format!("unknown-{n}"))).await, 401);
    }
    assert_eq!(server.fetches.load(Ordering::SeqCst), 2);
}

async fn a_withdrawn_key_stops_working(backend: Backend) {
    let (old, new) = (Key::ec("old"), Key::ec("new"));
    let server = IdentityServer::start(&[&old]).await;
    let gms =
        server.gms(backend, &format!("jwks_url = '{}/keys'\nrefresh = '100ms'", server.url)).await;
    assert_eq!(server.status(&gms, &old).await, 200);
    server.publish(&[&new]);
    eventually("the old key is dropped", async || server.status(&gms, &old).await == 401).await;

    let gms = trusting(backend, &[&old]).await;
    gms.write("jwks", key_set(&[&new]));
    let status = async |key: &Key| gms.bearer(&key.sign("idms", json!({}))).get(CAPS).await.status;
    eventually("the file is read again", async || {
        (status(&old).await, status(&new).await) == (401, 200)
    })
    .await;
}

async fn an_outage_locks_nobody_out_even_after_a_restart(backend: Backend) {
    let key = Key::ec("k");
    let server = IdentityServer::start(&[&key]).await;
    let gms = server.gms(backend, "refresh = '100ms'").await;
    *server.keys.lock().unwrap() = None;
    eventually("a fetch fails", async || gms.log().contains("cannot fetch the keys")).await;
    assert_eq!(server.status(&gms, &Key::ec("unknown")).await, 401);
    assert_eq!(server.status(&gms, &key).await, 200);
    assert_eq!(server.status(&gms.restart().await, &key).await, 200);
}
