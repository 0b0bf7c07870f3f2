//! What the claims in an identity server's token say of its holder.

use serde_json::{Map, Value};

use super::{Caller, Role};
use crate::config::{IssuerConfig, RolesConfig};
use crate::usage::Scope;
use crate::xcap::Identity;

/// The user's ID in each of the three services (TS 33.180 B.2).
const SERVICE_IDS: [&str; 3] = ["mcptt_id", "mcvideo_id", "mcdata_id"];

/// OAuth's own name for the claim is `scope`. Entra ID and Okta use `scp`.
const SCOPE_CLAIMS: [&str; 2] = ["scope", "scp"];

#[derive(serde::Deserialize)]
pub struct Claims(Map<String, Value>);

impl Claims {
    pub fn issuer(&self) -> Option<&str> {
        self.get("iss")?.as_str()
    }

    /// In seconds since 1970.
    pub fn expiry(&self) -> u64 {
        self.get("exp").and_then(Value::as_f64).unwrap_or_default() as u64
    }

    /// The caller that the token describes. An error names the claim at fault, but never its value.
    pub fn holder(&self, config: &IssuerConfig) -> Result<Caller, String> {
        let (identity, other_identities) = match &config.identity_claim {
            Some(name) => (self.named_identity(name)?, Vec::new()),
            None => self.service_identities()?,
        };
        let scopes = SCOPE_CLAIMS.iter().flat_map(|name| self.values(name));
        Ok(Caller {
            other_identities,
            role: config.roles.as_ref().and_then(|roles| self.role(roles)),
            scopes: Some(scopes.filter_map(|name| scope(&name)).collect()),
            ..Caller::new(identity)
        })
    }

    /// The first of the IDs, which must be a URI, and the other URIs that differ from it.
    fn service_identities(&self) -> Result<(Identity, Vec<Identity>), String> {
        let mut given = SERVICE_IDS.into_iter().filter_map(|name| {
            let value = self.get(name).filter(|&value| value != "")?;
            Some((name, value.as_str().and_then(|uri| uri.parse::<Identity>().ok())))
        });
        let (name, first) =
            given.next().ok_or("the token has no mcptt_id, mcvideo_id or mcdata_id claim")?;
        let first = first.ok_or_else(|| not_a_uri(name))?;
        let mut others = Vec::from_iter(
            given.filter_map(|(_, identity)| identity).filter(|other| *other != first),
        );
        others.dedup();
        Ok((first, others))
    }

    /// A general identity server knows a user as `alice@police.example`, without a scheme.
    fn named_identity(&self, name: &str) -> Result<Identity, String> {
        let value = self.get(name).ok_or_else(|| format!("the token has no {name} claim"))?;
        let identity = match value.as_str() {
            Some(bare) if bare.contains('@') && !bare.contains(':') => {
                format!("sip:{bare}").parse().ok()
            }
            text => text.and_then(|uri| uri.parse().ok()),
        };
        identity.ok_or_else(|| not_a_uri(name))
    }

    fn role(&self, roles: &RolesConfig) -> Option<Role> {
        let held = self.values(&roles.claim);
        let holds_any = |values: &[String]| values.iter().any(|value| held.contains(value));
        let admin = holds_any(&roles.admin).then_some(Role::Admin);
        admin.or(holds_any(&roles.server).then_some(Role::Server))
    }

    /// The items of a list, or the one value. Only scopes are also separated by spaces: a group
    /// that is named "Former Admins" must not pass for "Admins".
    fn values(&self, name: &str) -> Vec<String> {
        let items = match self.get(name) {
            Some(Value::Array(items)) => items.iter().collect(),
            single => Vec::from_iter(single),
        };
        let texts = |item: &Value| match item {
            Value::String(text) if SCOPE_CLAIMS.contains(&name) => {
                text.split_whitespace().map(String::from).collect()
            }
            Value::String(text) => vec![text.clone()],
            other => vec![other.to_string()],
        };
        items.into_iter().flat_map(texts).collect()
    }

    /// The claim of this name, or else the one at this path, such as `realm_access.roles`.
    fn get(&self, name: &str) -> Option<&Value> {
        let nested = || {
            let mut steps = name.split('.');
            let outermost = self.0.get(steps.next()?)?;
            steps.try_fold(outermost, |value, step| value.get(step))
        };
        self.0.get(name).or_else(nested).filter(|value| !value.is_null())
    }
}

fn not_a_uri(claim: &str) -> String {
    format!("the token's {claim} claim is not a sip:, sips: or tel: URI")
}

/// Reads the scope names of both the current and the first releases of the standard.
fn scope(name: &str) -> Option<Scope> {
    let current = ["3gpp:mc:ptt_", "3gpp:mc:video_", "3gpp:mc:data_"]
        .iter()
        .find_map(|service| name.strip_prefix(service)?.strip_suffix("_management_service"));
    let first_release = || name.strip_prefix("3gpp:mcptt:")?.strip_suffix("_management_server");
    match current.or_else(first_release)? {
        "group" => Some(Scope::GroupManagement),
        "config" => Some(Scope::ConfigurationManagement),
        _ => None,
    }
}
