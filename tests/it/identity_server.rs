//! Tokens from an outside identity server.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair,
};
use axum::http::StatusCode;
use axum::routing::get;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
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
    iss_and_aud_are_waived_only_when_the_operator_says,
    keys_are_read_as_identity_servers_write_them,
    settings_name_the_claims_of_identity_and_role,
);

#[derive(Clone)]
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

    fn p384(id: &str) -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).unwrap();
        let private = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        Self { id: id.into(), algorithm: Algorithm::ES384, private }
    }

    fn public(&self) -> Value {
        let mut jwk = Jwk::from_encoding_key(&self.private, self.algorithm).unwrap();
        jwk.common.key_id = Some(self.id.clone());
        json!(jwk)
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

pub fn key_set(keys: &[&Key]) -> String {
    let public = |key: &&Key| key.public();
    let unusable =
        [json!({"kty": "oct", "kid": "hmac", "k": "c2VjcmV0"}), json!({"kty": "future"})];
    json!({"keys": keys.iter().map(public).chain(unusable).collect::<Vec<_>>()}).to_string()
}

/// A server that trusts `keys` for the issuer `idms`.
pub async fn trusting(backend: Backend, keys: &[&Key]) -> Gms {
    with_issuer(backend, key_set(keys), "audience = 'gms'").await
}

/// `more` follows the issuer's name and keys in the settings.
pub async fn with_issuer(backend: Backend, key_set: String, more: &str) -> Gms {
    let config = format!("[[auth.issuer]]\nissuer = 'idms'\njwks_file = 'jwks'\n{more}");
    let site = Site::new(backend, &config).await;
    site.write("jwks", key_set);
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
            (json!({"mcptt_id": "dispatch"}), 401, "mcptt_id claim is not a sip:"),
            (json!({"mcptt_id": "dispatch", "mcdata_id": OWNER}), 401, "mcptt_id claim"),
            (json!({"mcptt_id": "", "mcvideo_id": OWNER, "mcdata_id": 7}), 200, ""),
            (json!({"iss": "other"}), 401, "iss claim"),
            (json!({"iss": null}), 401, "lacks the iss claim"),
            (json!({"iss": ["idms"]}), 401, "iss claim"),
            (json!({"iss": "gms"}), 401, "not signed"),
            (json!({"aud": "other"}), 401, "aud claim"),
            (json!({"aud": null}), 401, "lacks a well-formed aud"),
            (json!({"exp": null}), 401, "lacks a well-formed exp"),
            (json!({"exp": 0}), 401, "exp claim"),
            (json!({"nbf": "soon"}), 401, "nbf claim"),
            (json!({"exp": now() - 5}), 401, "expired, by its exp claim"),
            (json!({"nbf": now() + 300}), 401, "not valid yet, by its nbf claim"),
        ] {
            let token = key.sign("idms", changes);
            let reply = gms.bearer(&token).get(&directory(OWNER)).await.is(status).says(cause);
            let said = format!("{reply:?}{}", gms.log());
            assert!(token.split('.').all(|part| !said.contains(part)));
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
        (json!("openid  3gpp:mcptt:group_management_server"), 200, 200),
        (json!("3gpp:mc:ptt_config_management_service"), 403, 200),
        (json!("3gpp:mcptt:config_management_server"), 403, 200),
        (json!("3gpp:mcptt:key_management_server"), 403, 403),
        (json!("openid 3gpp:mc:ptt_service"), 403, 403),
        (Value::Null, 403, 403),
    ] {
        for claims in [json!({"scope": scope}), json!({"scope": "openid", "scp": scope})] {
            let holder = gms.bearer(&key.sign("idms", claims));
            holder.get(CAPS).await.is(caps);
            let reply = holder.get(&path("north")).await.is(groups);
            if groups != 200 {
                let reply = reply.says("scope or scp claim needs 3gpp:mc:ptt_group_management");
                assert!(reply.header("www-authenticate").contains("insufficient_scope"));
            }
            assert_eq!(holder.get(&directory(OWNER)).await.body.contains("/north"), groups == 200);
        }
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

async fn iss_and_aud_are_waived_only_when_the_operator_says(backend: Backend) {
    let (key, strict_key) = (Key::ec("k"), Key::ec("strict"));
    let gms = with_issuer(backend, key_set(&[&key]), "require_iss = false").await;
    gms.write("strict", key_set(&[&strict_key]));
    let config = std::fs::read_to_string(gms.path("gms.toml")).unwrap();
    gms.write("gms.toml", config + "\n[[auth.issuer]]\nissuer = 'strict'\njwks_file = 'strict'");
    let gms = gms.restart().await;
    assert!(gms.log().contains("idms has no audience"));
    for (key, changes, status) in [
        (&key, json!({"iss": null, "aud": null, "client_id": "radio"}), 200),
        (&key, json!({"aud": "other"}), 200),
        (&key, json!({"iss": "other"}), 401),
        (&key, json!({"iss": "strict"}), 401),
        (&key, json!({"iss": null, "exp": null}), 401),
        (&strict_key, json!({"iss": "strict"}), 200),
        (&strict_key, json!({"iss": null}), 401),
    ] {
        gms.bearer(&key.sign("idms", changes)).get(CAPS).await.is(status);
    }
}

async fn keys_are_read_as_identity_servers_write_them(backend: Backend) {
    let rsa = Key::rsa("");
    let rsa_as = |id: &str, algorithm| Key { id: id.into(), algorithm, ..rsa.clone() };
    let with = |key: &Key, field: &str, value: Value| {
        let mut jwk = key.public();
        jwk[field] = value;
        jwk
    };
    let respelled = |key: &Key, spell: &dyn Fn(Vec<u8>) -> String| {
        let mut jwk = key.public();
        for (_, number) in
            jwk.as_object_mut().unwrap().iter_mut().filter(|(name, _)| name.len() == 1)
        {
            *number = spell(URL_SAFE_NO_PAD.decode(number.as_str().unwrap()).unwrap()).into();
        }
        jwk
    };
    let mut usable = vec![(Key::p384("p384"), None)];
    for algorithm in [Algorithm::RS384, Algorithm::RS512, Algorithm::PS256] {
        let (named, unnamed) =
            (rsa_as(&format!("{algorithm:?}"), algorithm), rsa_as("any", algorithm));
        usable.extend([(named, None), (unnamed.clone(), Some(with(&unnamed, "alg", Value::Null)))]);
    }
    let spellings: [&dyn Fn(Vec<u8>) -> String; 3] =
        [&|octets| URL_SAFE.encode(octets), &|octets| STANDARD.encode(octets), &|octets| {
            URL_SAFE_NO_PAD.encode([vec![0], octets].concat())
        }];
    for (n, spell) in spellings.into_iter().enumerate() {
        for key in [rsa_as(&format!("rsa{n}"), Algorithm::RS256), Key::ec(&format!("ec{n}"))] {
            usable.push((key.clone(), Some(respelled(&key, spell))));
        }
    }
    // One key in 256 has a coordinate that starts with a zero octet, which some servers drop.
    let x = |key: &Key| URL_SAFE_NO_PAD.decode(key.public()["x"].as_str().unwrap()).unwrap();
    let short = std::iter::repeat_with(|| Key::ec("short")).find(|key| x(key)[0] == 0).unwrap();
    usable.push((
        short.clone(),
        Some(with(&short, "x", URL_SAFE_NO_PAD.encode(&x(&short)[1..]).into())),
    ));

    let unusable = [
        (Key::ec("a"), "use", "enc", "its use"),
        (Key::ec("b"), "crv", "P-521", "its crv"),
        (Key::ec("c"), "alg", "ES384", "its alg"),
        (Key::ec("d"), "y", "*", "its y is not base64"),
        (rsa_as("e", Algorithm::RS256), "n", "AQAB", "it has 17 bits"),
    ];
    let jwks = usable.iter().map(|(key, jwk)| jwk.clone().unwrap_or_else(|| key.public()));
    let jwks =
        jwks.chain(unusable.iter().map(|(key, field, value, _)| with(key, field, json!(value))));
    let gms = with_issuer(backend, json!({"keys": Vec::from_iter(jwks)}).to_string(), "").await;
    for (key, _) in usable {
        assert_eq!(
            gms.bearer(&key.sign("idms", json!({}))).get(CAPS).await.status,
            200,
            "{}",
            key.id
        );
    }
    for (key, _, _, why) in unusable {
        gms.bearer(&key.sign("idms", json!({}))).get(CAPS).await.is(401);
        let log = gms.log().replace('\\', "");
        assert!(log.contains(&format!("skipping the key \"{}\" of idms: {why}", key.id)), "{log}");
    }
}

async fn settings_name_the_claims_of_identity_and_role(backend: Backend) {
    let key = Key::ec("k");
    let settings = "identity_claim = 'https://id.example/user'\n\
                    roles = { claim = 'realm_access.roles', admin = ['Admins'], server = ['mcptt'] }";
    let gms = with_issuer(backend, key_set(&[&key]), settings).await;
    let me = async |user: Value, roles: Value| {
        let claims = json!({"https://id.example/user": user, "realm_access": {"roles": roles}});
        gms.bearer(&key.sign("idms", claims)).get("/api/v1/me").await
    };
    for (user, roles, role) in [
        ("sip:kim@police.example", json!(["mcptt", "Admins"]), json!("admin")),
        ("kim@Police.Example", json!("mcptt"), json!("server")),
        ("kim@police.example", json!("Former Admins"), Value::Null),
        ("kim@police.example", Value::Null, Value::Null),
    ] {
        let me = me(json!(user), roles).await.is(200).json();
        assert_eq!((&me["identity"], &me["role"]), (&json!(uri("kim")), &role));
    }
    me(Value::Null, Value::Null).await.is(401).says("no https://id.example/user claim");
    me(json!("kim"), Value::Null).await.is(401).says("id.example/user claim is not a sip:");
}
