//! Reading a `postgres://` URL as libpq does.
//!
//! sqlx knows of one host only, gives some values of `sslmode` a weaker meaning, and logs the value
//! of any parameter that it does not know. So it gets a URL for each host, with the rest left out.

use std::path::Path;
use std::time::Duration;

use reqwest::Url;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::tunnel::{Tunnel, is_pem};

/// These go to sqlx as they are, and so does `options[NAME]`.
const PASSED_ON: [&str; 10] = [
    "application_name",
    "dbname",
    "options",
    "password",
    "ssl-cert",
    "ssl-key",
    "sslcert",
    "sslkey",
    "statement-cache-capacity",
    "user",
];

/// How the names of libpq's other parameters start.
const IGNORED: [&str; 13] = [
    "channel_binding",
    "client_encoding",
    "fallback_application_name",
    "gss",
    "keepalives",
    "krbsrvname",
    "load_balance_hosts",
    "passfile",
    "replication",
    "require",
    "service",
    "ssl",
    "tcp_user_timeout",
];

#[derive(Default)]
pub struct PostgresUrl {
    pub hosts: Vec<Host>,
    pub connect_timeout: Option<Duration>,
    /// Whether to pass over a primary that has been set to read only.
    pub needs_read_write: bool,
}

pub struct Host {
    /// For messages. It holds no secret.
    pub name: String,
    pub options: PgConnectOptions,
    /// `hostaddr`: where to connect, in place of the address that the host's name has.
    pub address: Option<String>,
    /// In the order in which they are tried.
    pub transports: Vec<Transport>,
}

#[derive(Clone)]
pub enum Transport {
    /// By sqlx, in a mode that does not check the server's certificate.
    Unverified(PgSslMode),
    Verified(Tunnel),
}

impl PostgresUrl {
    /// An error never quotes the URL, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").ok_or("it must start with postgres://")?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, addresses) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let urls =
            addresses.split(',').map(|host| Url::parse(&format!("{scheme}://{user}{host}{rest}")));
        let urls: Vec<Url> = urls.collect::<Result<_, _>>().map_err(|why| why.to_string())?;

        let mut parsed = Self::default();
        let mut ssl_mode = std::env::var("PGSSLMODE").ok();
        let mut root_certificate = std::env::var("PGSSLROOTCERT").ok();
        // Each parameter has either one value, or one for each host.
        let mut parameters: Vec<(String, Vec<String>)> = Vec::new();
        for (name, value) in urls.iter().take(1).flat_map(|url| url.query_pairs().into_owned()) {
            match name.as_str() {
                "sslmode" | "ssl-mode" => ssl_mode = Some(value),
                "sslrootcert" | "ssl-root-cert" | "ssl-ca" => root_certificate = Some(value),
                "target_session_attrs" => parsed.needs_read_write = value == "read-write",
                "connect_timeout" => {
                    let seconds: i64 =
                        value.parse().or(Err("connect_timeout is a number of seconds"))?;
                    parsed.connect_timeout =
                        (seconds > 0).then(|| Duration::from_secs(seconds.unsigned_abs()));
                }
                "host" | "hostaddr" | "port" => {
                    parameters.push((name, value.split(',').map(String::from).collect()));
                }
                known if PASSED_ON.contains(&known) || known.starts_with("options[") => {
                    parameters.push((name, vec![value]));
                }
                known if IGNORED.iter().any(|start| known.to_lowercase().starts_with(start)) => {
                    tracing::warn!(
                        "the database URL's parameter {name} is not supported, and is ignored"
                    );
                }
                // What looks like its name may be the rest of a password that has a `?` or `&` in it.
                _ => tracing::warn!("the database URL has an unknown parameter, which is ignored"),
            }
        }
        let setting = |names: &[&str], variable: &str, position: usize| {
            let given = parameters.iter().rfind(|(name, _)| names.contains(&name.as_str()));
            let given = given.and_then(|(_, values)| values.get(position).or(values.first()));
            given.cloned().or_else(|| std::env::var(variable).ok())
        };
        let tunnel = Tunnel {
            root_certificate,
            checks_name: true,
            client_certificate: setting(&["sslcert", "ssl-cert"], "PGSSLCERT", 0),
            client_key: setting(&["sslkey", "ssl-key"], "PGSSLKEY", 0),
        };
        let transports = transports(ssl_mode, tunnel)?;

        let host_count =
            parameters.iter().map(|(_, values)| values.len()).fold(urls.len(), usize::max);
        for position in 0..host_count {
            let mut url = for_host(&urls, position, host_count)?.clone();
            url.set_query(None);
            for (name, values) in &parameters {
                url.query_pairs_mut()
                    .append_pair(name, for_host(values, position, host_count)?.as_str());
            }
            let options = PgConnectOptions::from_url(&url).map_err(|why| why.to_string())?;
            let address = setting(&["hostaddr"], "PGHOSTADDR", position);
            parsed.hosts.push(Host::new(options, address, &transports));
        }
        Ok(parsed)
    }
}

impl Host {
    fn new(options: PgConnectOptions, address: Option<String>, transports: &[Transport]) -> Self {
        // PgBouncer refuses `extra_float_digits`, and we store no floats.
        let options = options.extra_float_digits(None).disable_statement_logging();
        let place = options
            .get_socket()
            .map_or(options.get_host().into(), |folder| folder.to_string_lossy());
        let transports = match place.starts_with('/') {
            true => vec![Transport::Unverified(PgSslMode::Disable)],
            false => transports.to_vec(),
        };
        let address = address.filter(|address| !address.is_empty());
        Self { name: format!("{place}:{}", options.get_port()), options, address, transports }
    }
}

/// The transports that, tried in turn, do what libpq does for `mode`. `given` has the URL's values.
fn transports(mode: Option<String>, given: Tunnel) -> Result<Vec<Transport>, &'static str> {
    use PgSslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
    use Transport::{Unverified, Verified};
    let mode = mode.map(|mode| mode.parse::<PgSslMode>()).transpose();
    let mode =
        mode.or(Err("sslmode is disable, allow, prefer, require, verify-ca or verify-full"))?;
    if given.root_certificate.as_deref() == Some("system") {
        return match mode {
            None | Some(VerifyFull) => {
                Ok(vec![Verified(Tunnel { root_certificate: None, ..given })])
            }
            Some(_) => Err("sslrootcert=system needs sslmode=verify-full"),
        };
    }
    let root_certificate = given.root_certificate.filter(|name| !name.is_empty()).or_else(|| {
        let usual = std::env::home_dir()?.join(".postgresql/root.crt");
        usual.exists().then(|| usual.to_string_lossy().into_owned())
    });
    // If there is a root certificate, libpq checks the server against it in every mode.
    let has_root =
        root_certificate.as_ref().is_some_and(|root| is_pem(root) || Path::new(root).exists());
    let checks_name = matches!(mode, Some(VerifyFull));
    let verified = Verified(Tunnel { root_certificate, checks_name, ..given });
    Ok(match (mode.unwrap_or(Prefer), has_root) {
        (Disable, _) => vec![Unverified(Disable)],
        (Allow, true) => vec![Unverified(Disable), verified],
        (Allow, false) => vec![Unverified(Disable), Unverified(Require)],
        (Prefer, true) => vec![verified, Unverified(Disable)],
        (Prefer, false) => vec![Unverified(Prefer), Unverified(Disable)],
        (Require, false) => vec![Unverified(Require)],
        (VerifyCa, false) => return Err("sslmode=verify-ca needs an sslrootcert file"),
        (Require | VerifyCa, true) | (VerifyFull, _) => vec![verified],
    })
}

/// A list with one value gives it to every host.
fn for_host<T>(values: &[T], position: usize, host_count: usize) -> Result<&T, &'static str> {
    match values {
        [only] => Ok(only),
        _ if values.len() == host_count => Ok(&values[position]),
        _ => Err("its lists of hosts and ports differ in length"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(url: &str) -> Result<Vec<String>, String> {
        Ok(PostgresUrl::parse(url)?.hosts.into_iter().map(|host| host.name).collect())
    }

    #[test]
    fn hosts_are_listed_in_the_authority_or_in_parameters() {
        assert_eq!(hosts("postgres://u:p,w@a:1,[::1]:2/gms").unwrap(), ["a:1", "[::1]:2"]);
        assert_eq!(hosts("postgres:///gms?host=a,/run&port=1,2").unwrap(), ["a:1", "/run:2"]);
        assert_eq!(hosts("postgres://a,b/gms?port=7").unwrap(), ["a:7", "b:7"]);
        assert!(hosts("postgres://a,b/gms?port=1,2,3").unwrap_err().contains("differ in length"));
    }

    #[test]
    fn an_error_does_not_quote_the_password() {
        for url in ["postgres://u:hunter2?x@a/gms", "postgres://u:hunter2@a/gms?sslmode=hunter2"] {
            assert!(!hosts(url).unwrap_err().contains("hunter2"));
        }
    }
}
