//! Local policy: how strictly groups are checked, which IDs are ours, and who may create them.

use rand::RngExt;
use wildmatch::WildMatch;

use super::GroupId;
use crate::validation::Strictness;
use crate::xcap::Identity;

#[derive(Debug, Clone, Default)]
pub struct Policy {
    pub validation: Strictness,
    /// `None` is the default: 7 under strict validation, and 255 under lenient.
    pub max_priority: Option<u8>,
    pub max_members: Option<usize>,
    /// In lower case. If empty, every domain that is not a peer's is ours.
    pub domains: Vec<String>,
    pub peer_domains: Vec<String>,
    pub id_pattern: Option<Pattern>,
    /// The XUI of a shared tree, in which anyone may create a group and then owns it.
    pub creation_xui: Option<Identity>,
    /// Who may create groups. `None` is everyone.
    pub creators: Option<Vec<Pattern>>,
}

/// A URI in which `*` stands for any text and `?` for any one character.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(from = "String")]
pub struct Pattern(WildMatch);

impl Pattern {
    pub fn any_matches(patterns: &[Self], identities: &[Identity]) -> bool {
        patterns.iter().any(|pattern| identities.iter().any(|identity| pattern.matches(identity)))
    }

    pub fn matches(&self, identity: &Identity) -> bool {
        self.0.matches(identity.as_str())
    }
}

impl From<String> for Pattern {
    /// Identities are matched in canonical form. So a pattern that parses as a URI is made
    /// canonical too, and any other has its host put in lower case.
    fn from(mut text: String) -> Self {
        if let Ok(identity) = text.parse::<Identity>()
            && !text.contains('?')
        {
            text = identity.to_string();
        } else if let Some(at) = text.rfind('@') {
            text[at..].make_ascii_lowercase();
        }
        Self(WildMatch::new(&text))
    }
}

impl Policy {
    /// The highest MCPTT priority.
    pub fn highest_priority(&self) -> u8 {
        self.max_priority.unwrap_or(match self.validation {
            Strictness::Strict => 7,
            Strictness::Lenient => u8::MAX,
        })
    }

    /// Whether a new group may have the ID `uri`, and if not, why.
    pub fn admit(&self, uri: &str) -> Result<GroupId, String> {
        let id = uri.parse::<GroupId>().map_err(|why| format!("the group ID {why}"))?;
        let domain = id.as_identity().domain();
        if self.is_in_peer_domain(&id) {
            return Err(format!("the group ID {id} is in the domain of a peer"));
        }
        if !self.domains.is_empty() && !self.domains.iter().any(|ours| Some(&**ours) == domain) {
            let ours = self.domains.join(", ");
            return Err(format!("the group ID {id} is not in {ours} (domains)"));
        }
        match &self.id_pattern {
            Some(pattern) if !pattern.matches(id.as_identity()) => {
                Err(format!("the group ID {id} does not match {} (groups.id_pattern)", pattern.0))
            }
            _ => Ok(id),
        }
    }

    fn is_in_peer_domain(&self, id: &GroupId) -> bool {
        self.peer_domains.iter().any(|theirs| Some(&**theirs) == id.as_identity().domain())
    }

    /// IDs like `wanted` that the policy admits, the most similar first. Some may be taken.
    pub fn alternatives(&self, wanted: &str) -> Vec<GroupId> {
        let wanted = wanted.parse::<Identity>().ok();
        let stem = wanted.as_ref().and_then(Identity::user).filter(|user| user.len() <= 64);
        let stem = stem.unwrap_or("group");
        let domains: Vec<&str> = (wanted.as_ref().and_then(Identity::domain).into_iter())
            .chain(self.domains.iter().map(String::as_str))
            .chain(self.creation_xui.as_ref().and_then(Identity::domain))
            .chain(["groups.invalid"])
            .collect();

        let random = || format!("{:08}", rand::rng().random_range(0..100_000_000));
        // The suffixes are random, not 1, 2, 3, since another client may be retrying at the same
        // time.
        let names = std::iter::once(stem.to_owned())
            .chain((0..4).map(|_| format!("{stem}-{}", random())))
            .chain((0..16).map(|_| random()));
        let mut ids = Vec::new();
        for name in names {
            let mut candidates =
                domains.iter().flat_map(|domain| self.candidate_uris(&name, domain));
            let admitted = candidates.find_map(|uri| self.admit(&uri).ok());
            ids.extend(admitted.filter(|id| !ids.contains(id)));
        }
        ids
    }

    /// URIs to try for `name`: plain `sip:name@domain`, and then `id_pattern` with its wildcards
    /// filled in.
    fn candidate_uris(&self, name: &str, domain: &str) -> Vec<String> {
        let mut uris = vec![format!("sip:{name}@{domain}")];
        if let Some(Pattern(pattern)) = &self.id_pattern {
            let digit = || char::from(rand::rng().random_range(b'0'..=b'9'));
            let template: String =
                pattern.to_string().chars().map(|c| if c == '?' { digit() } else { c }).collect();
            let fill = |part: &str, text: &str| part.replacen('*', text, 1).replace('*', "");
            let (user, host) = template.split_once('@').unwrap_or((&template, ""));
            let user = if user.contains(':') {
                fill(user, name)
            } else {
                format!("sip:{}", fill(user, name))
            };
            uris.extend([
                format!("{user}@{domain}"),
                format!("{user}@{}", fill(host, "groups")),
                user,
            ]);
        }
        uris
    }
}

#[cfg(test)]
mod tests {
    use super::Policy;

    fn policy(domains: &[&str], pattern: Option<&str>) -> Policy {
        Policy {
            domains: domains.iter().map(|&domain| domain.into()).collect(),
            peer_domains: vec!["fire.example".into()],
            id_pattern: pattern.map(|pattern| pattern.to_owned().into()),
            ..Policy::default()
        }
    }

    #[test]
    fn every_kind_of_policy_has_alternatives_for_every_kind_of_id() {
        for (domains, pattern) in [
            (&[][..], None),
            (&["a.example", "b.example"], None),
            (&["a.example", "b.example"], Some("sip:tg-*@B.example")),
            (&["a.example"], Some("sip:tg-????@*")),
            (&["a.example"], Some("sips:tg-*")),
            (&[], Some("*-ops@*.example")),
            (&[], Some("tel:g*")),
        ] {
            let policy = policy(domains, pattern);
            for wanted in ["", "sip:x@fire.example", "tel:+1", "sip:x@a.example"] {
                assert!(policy.alternatives(wanted).len() >= 3, "{pattern:?} {wanted}");
            }
        }
    }

    #[test]
    fn the_first_alternative_is_the_same_name_made_acceptable() {
        let policy = policy(&["a.example"], Some("sip:tg-*@*"));
        assert_eq!(
            policy.alternatives("sip:north@b.example")[0].as_str(),
            "sip:tg-north@a.example"
        );
    }
}
