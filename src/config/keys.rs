//! The `[keys]` table.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::Domain;
use crate::mikey::Dialect;

/// A key has whole seconds, and must be announced for at least one of them.
const SHORTEST_LIFETIME: Duration = Duration::from_secs(4);

/// The times in a message have 40 bits, and radios may hold them in fewer.
const LONGEST_LIFETIME: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeysConfig {
    /// Ours at the KMS. It is hashed as it is spelled, and need not be a SIP URI.
    pub uri: Option<String>,
    pub kms_url: Option<String>,
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub init_file: Option<PathBuf>,
    pub keyprov_file: Option<PathBuf>,
    pub other_kms: Vec<OtherKmsConfig>,
    #[serde(with = "DialectName")]
    pub dialect: Dialect,
    #[serde(with = "humantime_serde")]
    pub lifetime: Duration,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OtherKmsConfig {
    /// Its response to `init` or `certcache`.
    pub file: PathBuf,
    /// In place of the `KmsDomainList`, which many certificates lack.
    #[serde(default)]
    pub domains: Vec<Domain>,
}

#[derive(Deserialize)]
#[serde(remote = "Dialect", rename_all = "lowercase")]
enum DialectName {
    Streamwide,
    Alea,
    Openmcx,
}

impl KeysConfig {
    pub(super) fn check(&self, has_identity: bool) -> Result<(), &'static str> {
        if self.uri.as_ref().map_or(!has_identity, String::is_empty) {
            return Err("[keys] needs keys.uri or identity: the URI that the KMS knows us by");
        }
        if !(SHORTEST_LIFETIME..=LONGEST_LIFETIME).contains(&self.lifetime) {
            return Err("keys.lifetime must be from 4s to 10years");
        }
        match (&self.kms_url, &self.init_file, &self.keyprov_file) {
            (Some(url), None, None) if is_private_channel(url) => Ok(()),
            (Some(_), None, None) => {
                Err("keys.kms_url must be an https URL, since our private keys come through it")
            }
            (None, Some(_), Some(_)) if self.token_file.is_none() && self.ca.is_none() => Ok(()),
            (None, Some(_), Some(_)) => Err("keys.token_file and keys.ca go with keys.kms_url"),
            _ => Err("[keys] needs either kms_url, or both init_file and keyprov_file"),
        }
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let single =
            [&mut self.token_file, &mut self.ca, &mut self.init_file, &mut self.keyprov_file];
        single.into_iter().flatten().chain(self.other_kms.iter_mut().map(|other| &mut other.file))
    }
}

impl Default for KeysConfig {
    fn default() -> Self {
        Self {
            uri: None,
            kms_url: None,
            token_file: None,
            ca: None,
            init_file: None,
            keyprov_file: None,
            other_kms: Vec::new(),
            dialect: Dialect::default(),
            lifetime: Duration::from_secs(30 * 24 * 3600),
        }
    }
}

/// HTTPS, or plain HTTP that does not leave this machine.
fn is_private_channel(url: &str) -> bool {
    let Ok(url) = reqwest::Url::parse(url) else { return false };
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
}
