//! Settings that are more than a string.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use ipnet::IpNet;
use serde::Deserialize;

use crate::xcap::Identity;

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub enum DatabaseUrl {
    Sqlite(PathBuf),
    Postgres(Secret),
}

/// Text that must stay out of logs.
#[derive(Clone, Deserialize)]
pub struct Secret(String);

/// A host name in lower case.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Domain(String);

/// An IP address, or a range of them.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

/// The path of the XCAP root, without a final slash.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Root(String);

impl FromStr for DatabaseUrl {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(Secret(url.to_owned()))),
            Some(("sqlite", rest)) => {
                // Options such as ?mode=rwc are common in such URLs, but we choose our own.
                let path = rest.strip_prefix("//").unwrap_or(rest).split('?').next();
                match path {
                    None | Some("" | ":memory:") => Err("a sqlite: URL must name a file"),
                    Some(path) => Ok(Self::Sqlite(path.into())),
                }
            }
            _ => Err("the database must be a postgres://… or sqlite:… URL"),
        }
    }
}

impl TryFrom<String> for DatabaseUrl {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        url.parse()
    }
}

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let domain = text.to_ascii_lowercase();
        match format!("sip:{domain}").parse::<Identity>() {
            Ok(uri) if uri.domain() == Some(&domain) => Ok(Self(domain)),
            _ => Err(format!("\"{text}\" is not a domain name")),
        }
    }
}

impl Network {
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("\"{text}\" is not an address such as 10.0.0.0/24"))
    }
}

impl Root {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Root {
    fn default() -> Self {
        Self("/xcap-root".into())
    }
}

impl TryFrom<String> for Root {
    type Error = &'static str;

    fn try_from(path: String) -> Result<Self, Self::Error> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~".contains(c);
        if path.starts_with('/') && path.chars().all(is_plain) {
            Ok(Self(path.trim_end_matches('/').to_owned()))
        } else {
            Err("the root must be a path such as /xcap-root")
        }
    }
}
