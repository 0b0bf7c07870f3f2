//! The file under which group keys are encrypted in the database.
//!
//! All nodes must have the same one. The database records its fingerprint, so that a node with
//! another file draws no keys that the others could not read.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use metrics::gauge;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::Error;
use crate::auth::secret_file;
use crate::group::GroupId;
use crate::mikey::{GroupKey, Secret};
use crate::store::Store;
use crate::sync::lock;

const FILE_NAME: &str = "storage.key";

/// A key's ID, secret, RAND, activation and expiry.
const KEY_LENGTH: usize = 4 + 16 + 16 + 8 + 8;

pub struct StorageKeyFile {
    path: PathBuf,
    loaded: Mutex<Option<Arc<StorageKey>>>,
    /// What we last logged as being wrong, so that each fault is logged once.
    complaint: Mutex<Option<String>>,
}

pub struct StorageKey {
    cipher: Aes256Gcm,
    fingerprint: [u8; 32],
}

impl StorageKeyFile {
    pub fn new(data_dir: &Path) -> Self {
        let path = data_dir.join(FILE_NAME);
        Self { path, loaded: Mutex::default(), complaint: Mutex::default() }
    }

    /// The key that the database asks for. If it asks for none yet, ours becomes that key.
    pub async fn with_fingerprint(
        &self,
        mut wanted: Option<Vec<u8>>,
        store: &Store,
    ) -> Result<Arc<StorageKey>, Error> {
        if wanted.is_none() {
            store.set_first_fingerprint(self.load_or_create().await?.fingerprint()).await?;
            wanted = store.storage_key_fingerprint().await?;
        }
        let is_wanted = |key: &Arc<StorageKey>| Some(key.fingerprint()) == wanted.as_deref();
        if let Some(key) = lock(&self.loaded).clone().filter(is_wanted) {
            return Ok(key);
        }
        // The right file may have been put in place since we last looked.
        let outcome = self.load().and_then(|key| match is_wanted(&key) {
            true => Ok(key),
            false => Err(self.fault("is not the file that they were encrypted under")),
        });
        *lock(&self.loaded) = outcome.as_ref().ok().cloned();
        gauge!("gms_storage_key_usable").set(u8::from(outcome.is_ok()));
        let complaint = outcome.as_ref().err().map(Error::to_string);
        if std::mem::replace(&mut *lock(&self.complaint), complaint.clone()) != complaint {
            match complaint {
                Some(complaint) => tracing::error!("{complaint}"),
                None => tracing::info!("the stored group keys can be decrypted again"),
            }
        }
        outcome
    }

    pub async fn load_or_create(&self) -> Result<Arc<StorageKey>, Error> {
        if self.load().is_err() {
            let path = self.path.clone();
            let keep_or_create = |old: Option<String>| {
                let old = old.filter(|text| StorageKey::parse(text).is_some());
                Ok(old.unwrap_or_else(|| hex::encode(rand::random::<[u8; 32]>()) + "\n"))
            };
            let created = super::blocking(move || secret_file::update(&path, keep_or_create));
            created.await.map_err(|error| Error::NoStorageKey(error.to_string()))?;
        }
        self.load()
    }

    fn load(&self) -> Result<Arc<StorageKey>, Error> {
        if !self.path.exists() {
            return Err(self.fault("is missing"));
        }
        let text = secret_file::read(&self.path).map(Zeroizing::new);
        let text = text.map_err(|error| Error::NoStorageKey(error.to_string()))?;
        StorageKey::parse(&text).map(Arc::new).ok_or_else(|| self.fault("is damaged"))
    }

    fn fault(&self, what: &str) -> Error {
        Error::NoStorageKey(format!("{} {what}", self.path.display()))
    }
}

impl StorageKey {
    pub fn fingerprint(&self) -> &[u8] {
        &self.fingerprint
    }

    /// A nonce, and then the keys. They can be opened only for the same group and epoch, so someone
    /// who can write to the database cannot move them to another.
    pub fn seal(&self, keys: &[GroupKey], group: &GroupId, epoch: i64) -> Option<Vec<u8>> {
        let mut plain = Zeroizing::new(Vec::with_capacity(keys.len() * KEY_LENGTH));
        for key in keys {
            plain.extend(u32::from(key.id).to_be_bytes());
            plain.extend(key.secret.expose());
            plain.extend(key.rand);
            plain.extend(key.activation.to_be_bytes());
            plain.extend(key.expiry.to_be_bytes());
        }
        let (nonce, context): ([u8; 12], _) = (rand::random(), format!("{group} {epoch}"));
        let payload = Payload { msg: &plain, aad: context.as_bytes() };
        Some([&nonce[..], &self.cipher.encrypt(&nonce.into(), payload).ok()?].concat())
    }

    pub fn open(&self, sealed: &[u8], group: &GroupId, epoch: i64) -> Option<Vec<GroupKey>> {
        let (nonce, ciphertext) = sealed.split_first_chunk::<12>()?;
        let context = format!("{group} {epoch}");
        let payload = Payload { msg: ciphertext, aad: context.as_bytes() };
        let plain = Zeroizing::new(self.cipher.decrypt(nonce.into(), payload).ok()?);
        plain.chunks(KEY_LENGTH).map(read_key).collect()
    }

    fn parse(text: &str) -> Option<Self> {
        let mut secret = Zeroizing::new([0; 32]);
        hex::decode_to_slice(text.trim(), &mut *secret).ok()?;
        let fingerprint = Sha256::new_with_prefix("fingerprint").chain_update(&secret[..]);
        let cipher = Aes256Gcm::new_from_slice(&*secret).ok()?;
        Some(Self { cipher, fingerprint: fingerprint.finalize().into() })
    }
}

fn read_key(bytes: &[u8]) -> Option<GroupKey> {
    let (id, rest) = bytes.split_first_chunk()?;
    let (secret, rest) = rest.split_first_chunk()?;
    let (rand, rest) = rest.split_first_chunk()?;
    let (activation, expiry) = rest.split_first_chunk()?;
    Some(GroupKey {
        id: u32::from_be_bytes(*id).into(),
        secret: Secret::from_bytes(*secret),
        rand: *rand,
        activation: u64::from_be_bytes(*activation),
        expiry: u64::from_be_bytes(expiry.try_into().ok()?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mikey::{KeyId, Purpose};

    #[test]
    fn keys_open_only_under_their_own_file_group_and_epoch() {
        let [ours, other] = ["11", "22"].map(|byte| StorageKey::parse(&byte.repeat(32)).unwrap());
        let [north, south] = ["sip:north@x", "sip:south@x"].map(|id| id.parse().unwrap());
        let (id, secret) = (KeyId::random(Purpose::Gmk), Secret::random());
        let key = GroupKey { id, secret, rand: [7; 16], activation: 1, expiry: 2 };
        let sealed = ours.seal(std::slice::from_ref(&key), &north, 5).unwrap();

        let opened = &ours.open(&sealed, &north, 5).unwrap()[0];
        assert_eq!((opened.id, opened.rand, opened.activation, opened.expiry), (id, [7; 16], 1, 2));
        assert!(opened.secret == key.secret);
        assert!(other.open(&sealed, &north, 5).is_none());
        assert!(ours.open(&sealed, &south, 5).is_none());
        assert!(ours.open(&sealed, &north, 6).is_none());
    }
}
