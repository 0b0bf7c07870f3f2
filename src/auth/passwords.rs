//! The file of hashed Digest credentials that `gms passwd` maintains.
//!
//! A line has five fields, split by tabs: user name, realm, identity, and the hash of
//! `name:realm:password` under SHA-256 and under MD5.

use std::collections::HashMap;
use std::path::Path;

use md5::Md5;
use sha2::{Digest, Sha256};

use super::{SetupError, secret_file};
use crate::config::DigestAlgorithm;
use crate::xcap::Identity;

pub struct Entry {
    name: String,
    realm: String,
    pub identity: Identity,
    sha256: String,
    md5: String,
}

impl Entry {
    /// H(A1) of RFC 7616 3.4.2.
    pub fn secret(&self, algorithm: DigestAlgorithm) -> &str {
        match algorithm {
            DigestAlgorithm::Sha256 => &self.sha256,
            DigestAlgorithm::Md5 => &self.md5,
        }
    }

    fn line(&self) -> String {
        let Self { name, realm, identity, sha256, md5 } = self;
        format!("{name}\t{realm}\t{identity}\t{sha256}\t{md5}\n")
    }
}

pub fn hash(algorithm: DigestAlgorithm, parts: &[&str]) -> String {
    match algorithm {
        DigestAlgorithm::Sha256 => hex::encode(Sha256::digest(parts.join(":"))),
        DigestAlgorithm::Md5 => hex::encode(Md5::digest(parts.join(":"))),
    }
}

/// The entries of `realm`, by user name.
pub fn load(path: &Path, realm: &str) -> Result<HashMap<String, Entry>, SetupError> {
    if !path.exists() {
        return Err(SetupError::about(path)("there is no such file; `gms passwd` makes it"));
    }
    let entries = parse(path, &secret_file::read(path)?)?.into_iter();
    Ok(entries.filter(|e| e.realm == realm).map(|entry| (entry.name.clone(), entry)).collect())
}

/// The identity that a bare user name stands for in `realm`, as it does on a SIP phone.
pub fn identity_in(realm: &str, user: &str) -> Option<Identity> {
    format!("sip:{user}@{realm}").parse().ok()
}

/// The user names that an identity may sign in with: its URI, as OMA specifies; the URI without its
/// scheme, since `curl -u` cannot take a colon; and the user part alone, if the realm is its
/// domain.
fn user_names<'a>(identity: &'a Identity, realm: &str) -> impl Iterator<Item = &'a str> {
    let uri = identity.as_str();
    let user = identity.user().filter(|user| identity_in(realm, user).as_ref() == Some(identity));
    [uri, uri.split_once(':').map_or(uri, |(_, bare)| bare)].into_iter().chain(user)
}

/// Sets or, without a password, removes the credentials of `identity`.
pub fn set(
    path: &Path,
    realm: &str,
    identity: &Identity,
    password: Option<&str>,
) -> Result<(), SetupError> {
    let refuse = |why: String| Err(SetupError::about(path)(why));
    secret_file::update(path, |text| {
        let mut entries = parse(path, &text.unwrap_or_default())?;
        let removed = entries.extract_if(.., |entry| entry.identity == *identity).count();
        let Some(password) = password else {
            if removed == 0 {
                return refuse(format!("{identity} has no password"));
            }
            return Ok(entries.iter().map(Entry::line).collect());
        };
        for name in user_names(identity, realm) {
            if let Some(other) = entries.iter().find(|entry| entry.name == name) {
                return refuse(format!("the user name {name} belongs to {}", other.identity));
            }
            entries.push(Entry {
                name: name.to_owned(),
                realm: realm.to_owned(),
                identity: identity.clone(),
                sha256: hash(DigestAlgorithm::Sha256, &[name, realm, password]),
                md5: hash(DigestAlgorithm::Md5, &[name, realm, password]),
            });
        }
        Ok(entries.iter().map(Entry::line).collect())
    })
}

fn parse(path: &Path, text: &str) -> Result<Vec<Entry>, SetupError> {
    let entry = |line: &str| {
        let fields: Vec<String> = line.split('\t').map(str::to_owned).collect();
        let [name, realm, identity, sha256, md5] = fields.try_into().ok()?;
        let entry = Entry { name, realm, identity: identity.parse().ok()?, sha256, md5 };
        (entry.sha256.len() == 64 && entry.md5.len() == 32).then_some(entry)
    };
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    lines
        .map(|(number, line): (usize, _)| {
            entry(line).ok_or_else(|| SetupError::about(path)(format!("line {number} is damaged")))
        })
        .collect()
}
