//! Many radios, each with its own token and its own views, against one radio.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use futures_util::{StreamExt, stream};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::json;

use crate::compare::{group_document, median, member, ratio};
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site};
use crate::wrk::{Load, Request, setting};
use crate::{heading, start};

const RADIOS: usize = 30_000;
const MEMBERS: usize = 50;

/// Each deals the radios into groups in another way, so that each radio is in five groups. None
/// shares a factor with [`RADIOS`].
const SHUFFLES: [usize; 5] = [1, 7, 11, 13, 17];

/// From the radio of one request to that of the next, so that they have no group in common.
const STRIDE: usize = 7919;

pub async fn run() {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let issuers_key = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
    let config = "[[auth.issuer]]\nissuer = 'idms'\naudience = 'gms'\njwks_file = 'jwks'";
    let site = Site::new(Backend::Postgres, config).await;
    let public_key = Jwk::from_encoding_key(&issuers_key, Algorithm::ES256).unwrap();
    site.write("jwks", json!({"keys": [public_key]}).to_string());
    let gms = start(&site).await;
    fill(&gms).await;

    // Running `gms token` for each radio would take minutes.
    let own_key = std::fs::read_to_string(gms.path("gms-data/token.key")).unwrap();
    let own_key = EncodingKey::from_secret(&hex::decode(own_key.trim()).unwrap()).unwrap();
    let own = tokens("gms", Algorithm::HS256, &own_key);
    let issued = tokens("idms", Algorithm::ES256, &issuers_key);

    let columns = ["Tokens", "One radio", "30,000 radios", "Share"];
    heading("Reads per second by radios, each of its five groups", &columns);
    for (name, tokens, coding) in [
        ("Our own", &own, "identity"),
        ("An identity server's, ES256", &issued, "identity"),
        ("The same, with gzip", &issued, "gzip"),
    ] {
        let loads = [load(&gms, &tokens[..1], coding).await, load(&gms, tokens, coding).await];
        // Each token is verified when it is first shown. That is not what is measured here.
        let mut seconds = 2;
        while (Load { seconds, ..loads[1].clone() }).run() * (seconds as f64) < RADIOS as f64 {
            seconds *= 2;
        }
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..setting("BENCH_ROUNDS", 15) {
            rates.iter_mut().zip(&loads).for_each(|(rates, load)| rates.push(load.run()));
        }
        let [one, all] = &rates;
        println!(
            "| {name} | {:.0} | {:.0} | {} |",
            median(one),
            median(all),
            ratio(all, one, 0.85)
        );
    }
}

fn groups_of(radio: usize) -> [String; 5] {
    SHUFFLES.map(|shuffle| format!("g{shuffle:02}-{:03}", radio * shuffle % RADIOS / MEMBERS))
}

async fn fill(gms: &Gms) {
    let mut groups = std::collections::BTreeMap::<String, Vec<usize>>::new();
    for radio in 0..RADIOS {
        groups_of(radio).into_iter().for_each(|name| groups.entry(name).or_default().push(radio));
    }
    let owner = &gms.owner();
    let create = async |(name, members): (String, Vec<usize>)| {
        assert_eq!(members.len(), MEMBERS);
        owner.put(&path(&name), group_document(&name, members)).await.is(201);
    };
    stream::iter(groups).for_each_concurrent(8, create).await;
}

fn tokens(issuer: &str, algorithm: Algorithm, key: &EncodingKey) -> Vec<String> {
    let now = get_current_timestamp();
    let sign = |radio| {
        let (id, expires) = (format!("{radio:024}"), now + 86_400);
        let mut claims = json!({"iss": issuer, "jti": id, "iat": now, "exp": expires, "mcptt_id": member(radio)});
        if issuer != "gms" {
            claims["aud"] = "gms".into();
            claims["scope"] = "openid 3gpp:mc:ptt_group_management_service".into();
        }
        jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap()
    };
    (0..RADIOS).map(sign).collect()
}

/// The radios that have these tokens read their groups by ID, and get reduced views.
async fn load(gms: &Gms, tokens: &[String], coding: &str) -> Load {
    let request = |turn: usize| {
        let radio = turn * STRIDE % tokens.len();
        let group = &groups_of(radio)[(radio + turn / tokens.len()) % SHUFFLES.len()];
        let headers = vec![
            ("Authorization", format!("Bearer {}", tokens[radio])),
            ("Accept-Encoding", coding.into()),
        ];
        Request { path: format!("/xcap-root/{}", by_id(group)), headers, ..Request::default() }
    };
    let (last, group) = (tokens.len() - 1, by_id(&groups_of(tokens.len() - 1)[0]));
    let radio = gms.bearer(&tokens[last]);
    assert_eq!(radio.get(&group).await.is(200).attributes("entry", "uri"), [member(last)]);
    let answer = radio.with("Accept-Encoding", coding).open(&format!("/xcap-root/{group}")).await;
    Load {
        origin: gms.origin.clone(),
        method: "GET",
        requests: (0..tokens.len() * SHUFFLES.len()).map(request).collect(),
        answer_size: answer.bytes().await.unwrap().len(),
        seconds: setting("BENCH_SECONDS", 1),
    }
}
