//! What the types of the settings cannot say.

use bytesize::ByteSize;

use super::Config;
use crate::group::names::GMOP_TYPES;

impl Config {
    pub(super) fn check(&self) -> Result<(), String> {
        self.check_limits()?;
        self.check_names()?;
        self.check_peers()?;
        self.keys.iter().try_for_each(|keys| keys.check(self.identity.is_some()))?;
        self.check_auth()
    }

    fn check_limits(&self) -> Result<(), String> {
        let Self { limits, store, regroup, .. } = self;
        for (key, is_zero) in [
            ("limits.body", limits.body.as_u64() == 0),
            ("limits.depth", limits.depth == 0),
            ("limits.request_target", limits.request_target.as_u64() == 0),
            ("limits.header_timeout", limits.header_timeout.is_zero()),
            ("limits.body_timeout", limits.body_timeout.is_zero()),
            ("limits.requests", limits.requests == 0),
            ("store.retention", store.retention.is_zero()),
            ("store.connections", store.connections == 0),
            ("store.connection_lifetime", store.connection_lifetime.is_zero()),
            ("store.timeout", store.timeout.is_zero()),
            ("regroup.max_constituents", regroup.max_constituents == 0),
            ("subscriptions.node_timeout", self.subscriptions.node_timeout.is_zero()),
            ("regroup.concurrency", regroup.concurrency == 0),
            ("regroup.retry", regroup.retry.is_zero() || regroup.max_retry.is_zero()),
            ("regroup.timeout", regroup.timeout.is_zero()),
        ] {
            ensure(!is_zero, format!("{key} must be more than zero"))?;
        }
        ensure(limits.burst.is_none() || limits.rate.is_some(), "limits.burst needs limits.rate")?;
        // A change record holds two versions, and neither database takes a row of 1 GB.
        ensure(limits.body <= ByteSize::mib(256), "limits.body can be at most 256 MiB")?;
        ensure(
            limits.request_target <= ByteSize::kib(63),
            "limits.request_target can be at most 63 KiB",
        )
    }

    fn check_names(&self) -> Result<(), String> {
        ensure(
            self.http.origin.as_deref().is_none_or(is_origin),
            "http.origin must be a scheme and a host, such as https://gms.example",
        )?;
        let mut domains = Vec::from_iter(&self.domains);
        for domain in self.peers.iter().flat_map(|peer| &peer.domains) {
            ensure(!domains.contains(&domain), format!("{} has two owners", domain.as_str()))?;
            domains.push(domain);
        }
        ensure(
            !self.group_policy().alternatives("").is_empty(),
            "groups.id_pattern matches no group ID that is ours (see domains)",
        )
    }

    fn check_peers(&self) -> Result<(), String> {
        for peer in &self.peers {
            let name = &peer.identity;
            ensure(is_url(&peer.xcap_root), format!("peer {name}: xcap_root must be an HTTP URL"))?;
            ensure(
                peer.certificate.is_some() == peer.key.is_some(),
                format!("peer {name}: certificate and key go together"),
            )?;
            ensure(
                GMOP_TYPES.contains(&peer.gmop_type.as_str()),
                format!("peer {name}: gmop_type must be {}", GMOP_TYPES.join(" or ")),
            )?;
            let speakers = self.peers.iter().filter(|other| other.speaks_for(name)).count();
            ensure(speakers == 1, format!("peer {name}: another peer could assert this identity"))?;
        }
        Ok(())
    }

    fn check_auth(&self) -> Result<(), String> {
        for (index, server) in self.auth.issuers.iter().enumerate() {
            let name = &server.issuer;
            let is_new =
                name != "gms" && self.auth.issuers[..index].iter().all(|i| i.issuer != *name);
            ensure(is_new, format!("auth.issuer: the name {name} is in use"))?;
            ensure(
                server.jwks_url.is_none() || server.jwks_file.is_none(),
                format!("auth.issuer: give {name} a jwks_url or a jwks_file, not both"),
            )?;
            ensure(
                server.jwks_file.is_some() || is_url(server.jwks_url.as_ref().unwrap_or(name)),
                format!("auth.issuer: {name} needs a jwks_file, or an HTTP URL to fetch keys from"),
            )?;
            ensure(
                !server.refresh.is_zero() && !server.cooldown.is_zero(),
                "auth.issuer: refresh and cooldown must be more than zero",
            )?;
            let role_claim = server.roles.as_ref().map(|roles| &roles.claim);
            ensure(
                server
                    .identity_claim
                    .iter()
                    .chain(role_claim)
                    .all(|claim| !claim.is_empty() && can_be_quoted(claim)),
                "auth.issuer: a claim's name must be ASCII, without quotes, and not empty",
            )?;
        }
        if let Some(digest) = &self.auth.digest {
            ensure(
                can_be_quoted(&digest.realm),
                "auth.digest.realm must be ASCII, without quotes",
            )?;
            ensure(!digest.algorithms.is_empty(), "auth.digest.algorithms is empty")?;
            ensure(
                digest.sip_algorithms.as_ref().is_none_or(|list| !list.is_empty()),
                "auth.digest.sip_algorithms is empty",
            )?;
        }
        ensure(
            self.sip.tls_listen.is_none() || (self.tls.is_some() && self.sip.listen.is_some()),
            "sip.tls_listen needs [tls] and sip.listen",
        )?;
        ensure(
            self.tls
                .as_ref()
                .is_none_or(|tls| tls.client_ca.is_some() || !tls.require_client_certificate),
            "tls.require_client_certificate needs tls.client_ca",
        )
    }
}

fn ensure(holds: bool, otherwise: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// Whether `text` can stand between quotes in a challenge.
fn can_be_quoted(text: &str) -> bool {
    text.chars().all(|c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\'))
}

fn is_origin(text: &str) -> bool {
    is_url(text) && text.matches('/').count() == 2
}

fn is_url(text: &str) -> bool {
    (text.starts_with("https://") || text.starts_with("http://"))
        && !text.contains(['#', ' '])
        && reqwest::Url::parse(text).is_ok()
}
