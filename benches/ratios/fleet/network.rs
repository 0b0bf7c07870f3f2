//! The radios' identities and tokens, and a database with their documents.
//!
//! The fleet is made of stations. Each has 50 radios, and five groups that all of them are in.
//! Each radio has a UE configuration and a profile of its own, since older releases have no masters.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::json;
use sqlx::AssertSqlSafe;

use crate::support::fixtures::*;
use crate::support::{Authority, Backend, Client, Gms, Site};

const RADIOS_PER_STATION: usize = 50;
const GROUPS_PER_STATION: usize = 5;

const ISSUER: &str = "https://id.police.example";
const UE_CONFIGURATION: &str = include_str!("../../../examples/configuration/ue-configuration.xml");
const PROFILE: &str = include_str!("../../../examples/network/profiles/car-11.xml");

pub struct Fleet {
    pub radios: Vec<Radio>,
    admin_token: String,
    key_set: String,
}

pub struct Radio {
    pub user: String,
    pub token: String,
    station: usize,
}

/// One binary's settings and database.
pub struct Network {
    pub fleet: Arc<Fleet>,
    /// The node's certificate and key.
    pub certificate: String,
    authority: Authority,
    binary: PathBuf,
    site: Site,
}

impl Fleet {
    /// `size` is rounded up to whole stations. Neighbours in the list are of different stations.
    pub fn new(size: usize) -> Arc<Self> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let key = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        let token_for = |user: &str| {
            let claims = json!({
                "iss": ISSUER, "aud": "gms", "mcptt_id": user,
                "exp": jsonwebtoken::get_current_timestamp() + 8 * 3600,
                "scope": "openid 3gpp:mc:ptt_group_management_service \
                          3gpp:mc:ptt_config_management_service",
            });
            jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key).unwrap()
        };
        let stations = size.div_ceil(RADIOS_PER_STATION);
        let radio = |number: usize| {
            let station = number % stations;
            let user = user(station, number / stations);
            Radio { token: token_for(&user), user, station }
        };
        let public = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
        Arc::new(Self {
            radios: (0..stations * RADIOS_PER_STATION).map(radio).collect(),
            admin_token: token_for(ADMIN),
            key_set: json!({ "keys": [public] }).to_string(),
        })
    }

    pub fn size(&self) -> usize {
        self.radios.len()
    }

    pub fn stations(&self) -> usize {
        self.size() / RADIOS_PER_STATION
    }
}

impl Radio {
    /// The paths of its UE configuration and its user's profile.
    pub fn configuration(&self) -> [String; 2] {
        configuration_of(&self.user)
    }

    pub fn groups(&self) -> [String; GROUPS_PER_STATION] {
        groups_of(self.station)
    }
}

impl Network {
    /// The binary makes the tables and stores the first station, which is then copied in SQL.
    pub async fn new(fleet: &Arc<Fleet>, binary: PathBuf) -> Self {
        let settings = format!(
            "sip.listen = '127.0.0.1:0'\nauth.admins = ['{ADMIN}']\n\
             [tls]\ncertificate = 'server.pem'\nkey = 'server.pem'\n\
             [[auth.issuer]]\nissuer = '{ISSUER}'\naudience = 'gms'\njwks_file = 'jwks'"
        );
        let (site, authority) = (Site::new(Backend::Postgres, &settings).await, Authority::new());
        let certificate = authority.issue("sip:gms@police.example");
        site.write("server.pem", &certificate);
        site.write("jwks", &fleet.key_set);
        let network = Self { fleet: fleet.clone(), certificate, authority, binary, site };
        let gms = network.start().await;
        store_first_station(&network.admin(&gms, Ipv4Addr::LOCALHOST.into())).await;
        drop(gms);
        network.copy_first_station().await;
        network
    }

    /// A new process, with nothing in its caches and no subscriptions to take over.
    pub async fn restart(&self) -> Gms {
        self.execute(["TRUNCATE dialogs, nodes".into(), "CHECKPOINT".into()]).await;
        self.start().await
    }

    /// It has a connection of its own, once it has been used.
    pub fn admin(&self, gms: &Gms, from: IpAddr) -> Client {
        gms.bearer(&self.fleet.admin_token).over(self.authority.client().local_address(from))
    }

    pub fn give_priority_to(&self, address: IpAddr) {
        let settings = std::fs::read_to_string(self.site.path("gms.toml")).unwrap();
        self.site.write("gms.toml", format!("http.priority_addresses = ['{address}']\n{settings}"));
    }

    async fn start(&self) -> Gms {
        let mut command = Command::new(&self.binary);
        command.args(["--listen", "127.0.0.1:0"]).current_dir(self.site.path("")).env_clear();
        command.env("GMS_CONFIG", "gms.toml").env("GMS_DATABASE", &self.site.database);
        self.site.start_with(command).await
    }

    async fn copy_first_station(&self) {
        let (first, last) = (station_name(0), self.fleet.stations() - 1);
        let renamed =
            |text: &str| format!("replace({text}, '{first}', 's' || lpad(n::text, 5, '0'))");
        let [path, xui, owner, group_id, body, member] =
            ["path", "xui", "owner", "group_id", "convert_from(body, 'UTF8')", "member"]
                .map(renamed);
        let copy = format!(
            "SET session_replication_role = replica;
             INSERT INTO documents (id, path, xui, owner, group_id, etag, size, modified_at, body)
             OVERRIDING SYSTEM VALUE
             SELECT id + 1000 * n, {path}, {xui}, {owner}, {group_id}, md5(etag || n), size,
                    modified_at, convert_to({body}, 'UTF8')
             FROM documents, generate_series(1, {last}) AS n;
             INSERT INTO members SELECT document_id + 1000 * n, {member}
             FROM members, generate_series(1, {last}) AS n ORDER BY 1;
             SELECT setval(pg_get_serial_sequence('documents', 'id'), max(id)) FROM documents"
        );
        self.execute([copy, "VACUUM ANALYZE documents, members".into()]).await;
    }

    async fn execute(&self, statements: impl IntoIterator<Item = String>) {
        let mut sql = self.site.sql().await;
        for statement in statements {
            sqlx::raw_sql(AssertSqlSafe(statement)).execute(&mut sql).await.unwrap();
        }
    }
}

async fn store_first_station(admin: &Client) {
    let entry = |number| {
        let settings = gi("user-priority", "3") + &gi("participant-type", "first responder");
        let name = format!("<rl:display-name>Patrol unit {number}</rl:display-name>");
        format!("<entry uri=\"{}\">{name}{settings}</entry>\n", user(0, number))
    };
    let list: String = (0..RADIOS_PER_STATION).map(entry).collect();
    for id in groups_of(0) {
        admin
            .put(&path(&id), group_of(&id, &format!("<list>{list}</list>{SERVICES}")))
            .await
            .is(201);
    }
    let (head, rest) = PROFILE.split_once("<MCPTTGroupInfo>").unwrap();
    let (_, tail) = rest.split_once("</MCPTTGroupInfo>").unwrap();
    let entries = groups_of(0).map(|id| format!("<entry><uri-entry>{id}</uri-entry></entry>\n"));
    let model = format!("{head}<MCPTTGroupInfo>{}</MCPTTGroupInfo>{tail}", entries.concat());
    for user in (0..RADIOS_PER_STATION).map(|number| user(0, number)) {
        let [ue_configuration, profile] = configuration_of(&user);
        admin.put(&ue_configuration, UE_CONFIGURATION.replace(OWNER, &user)).await.is(201);
        admin.put(&profile, model.replace(&uri("car-11"), &user)).await.is(201);
    }
}

/// All are equally long, so that a copied document keeps its size.
fn station_name(station: usize) -> String {
    format!("s{station:05}")
}

fn user(station: usize, number: usize) -> String {
    uri(&format!("{}-unit-{number}", station_name(station)))
}

pub fn groups_of(station: usize) -> [String; GROUPS_PER_STATION] {
    std::array::from_fn(|number| uri(&format!("{}-group-{number}", station_name(station))))
}

fn configuration_of(user: &str) -> [String; 2] {
    [
        format!("org.3gpp.mcptt.ue-config/users/{user}/radio.xml"),
        format!("org.3gpp.mcptt.user-profile/users/{user}/mcptt-user-profile-1.xml"),
    ]
}
