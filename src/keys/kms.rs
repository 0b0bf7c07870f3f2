//! Keeping our KMS material up to date, from the KMS itself or from files.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::kms_client::KmsClient;
use super::material::{Material, Response, Responses};
use super::{blocking, date, now, time_until};
use crate::auth::secret_file;
use crate::config::{KeysConfig, SetupError};
use crate::sync::lock;

/// The KMS's last responses, in the data folder, so that a node can start while the KMS is down.
const SAVED_COPY: &str = "kms-responses.json";

/// In seconds. With a short key period, each is a fraction of the period instead.
const REFRESH: u64 = 3600;
const RETRY: u64 = 10;
const WARN_BEFORE: u64 = 7 * 24 * 3600;

pub struct Kms {
    /// Ours.
    uri: String,
    settings: KeysConfig,
    /// What the KMS itself last gave us, if we ask it.
    fetched: Mutex<Option<Responses>>,
    material: Mutex<Option<Arc<Material>>>,
    editions: watch::Sender<Option<(u64, u64)>>,
}

/// What the task that follows the files remembers.
#[derive(Default)]
struct FileWatch {
    /// The last that we tried to use, or why they could not be read.
    tried: Option<Result<Responses, String>>,
    /// Whether they were refused. They may be for a period that has not begun yet.
    was_refused: bool,
    next_warning: u64,
}

impl Kms {
    pub(super) async fn start(
        settings: &KeysConfig,
        uri: String,
        data_dir: &Path,
    ) -> Result<Arc<Self>, SetupError> {
        let client = settings.kms_url.as_deref().map(|url| KmsClient::new(url, settings, &uri));
        let kms = Arc::new(Self {
            uri,
            settings: settings.clone(),
            fetched: Mutex::default(),
            material: Mutex::default(),
            editions: watch::Sender::new(None),
        });
        kms.other_kms_files().map_err(SetupError::other)?;
        let mut files = FileWatch::default();
        if let Some(client) = client.transpose()? {
            let saved_copy = data_dir.join(SAVED_COPY);
            kms.load_saved_copy(&saved_copy).await;
            // Without a copy, the first subscribers would otherwise be told of an outage.
            let pause = match kms.material() {
                Some(_) => Duration::ZERO,
                None => kms.refresh(&client, &saved_copy).await,
            };
            tokio::spawn(kms.clone().keep_fetching(client, saved_copy, pause));
        } else if let Some(responses) = kms.responses().map_err(SetupError::other)? {
            kms.adopt(&responses).await.map_err(SetupError::other)?;
        }
        files.tried = kms.responses().transpose().filter(|_| kms.material().is_some());
        kms.publish(&mut files.next_warning);
        tokio::spawn(kms.clone().keep_watching(files));
        Ok(kms)
    }

    /// Changes when every message must be made again, or can be made again after an outage.
    pub fn editions(&self) -> watch::Receiver<Option<(u64, u64)>> {
        self.editions.subscribe()
    }

    pub(super) fn material(&self) -> Option<Arc<Material>> {
        lock(&self.material).clone()
    }

    pub(super) fn edition(&self, now: u64) -> Option<(u64, u64)> {
        self.material()?.edition(now)
    }

    /// What the files say now. `None` if we ask a KMS, and it has never answered.
    fn responses(&self) -> Result<Option<Responses>, String> {
        let own = match (&self.settings.init_file, &self.settings.keyprov_file) {
            (Some(init), Some(keyprov)) => Some(Responses {
                init: Response::from_file(init)?,
                keyprov: vec![Response::from_file(keyprov)?],
                others: Vec::new(),
            }),
            _ => lock(&self.fetched).clone(),
        };
        own.map(|own| self.with_other_kms_files(own)).transpose()
    }

    fn with_other_kms_files(&self, mut responses: Responses) -> Result<Responses, String> {
        responses.others.extend(self.other_kms_files()?);
        Ok(responses)
    }

    fn other_kms_files(&self) -> Result<Vec<Response>, String> {
        self.settings.other_kms_files.iter().map(|path| Response::from_file(path)).collect()
    }

    /// If they are refused, the earlier material stays in force.
    async fn adopt(&self, responses: &Responses) -> Result<(), String> {
        let (responses, uri, earlier) = (responses.clone(), self.uri.clone(), self.material());
        let material =
            blocking(move || Material::read(&responses, &uri, now(), earlier.as_deref())).await?;
        let is_new = self.edition(now()) != material.edition(now());
        for kms_uri in material.without_domains().filter(|_| is_new) {
            tracing::warn!("the certificate of {kms_uri} has no KmsDomainList, so serves nobody");
        }
        let until = material.valid_until(now());
        let earlier = lock(&self.material).replace(Arc::new(material));
        if earlier.is_none_or(|earlier| earlier.valid_until(now()) != until) {
            tracing::info!("we have keys from the KMS for {} until {}", self.uri, date(until));
        }
        Ok(())
    }

    async fn keep_watching(self: Arc<Self>, mut files: FileWatch) {
        loop {
            tokio::time::sleep(time_until(now() + 1)).await;
            let kms = self.clone();
            let Ok(found) = tokio::task::spawn_blocking(move || kms.responses()).await else {
                return;
            };
            let found = found.transpose();
            let is_new = found != files.tried;
            let has_expired = *self.editions.borrow() != self.edition(now());
            if let Some(found) = found.filter(|_| is_new || (files.was_refused && has_expired)) {
                let outcome = match &found {
                    Ok(responses) => self.adopt(responses).await,
                    Err(why) => Err(why.clone()),
                };
                if let Err(why) = &outcome {
                    counter!("gms_kms_failures_total").increment(1);
                    tracing::warn!("{why}; keeping the KMS material that we had");
                }
                (files.tried, files.was_refused) = (Some(found), outcome.is_err());
            }
            self.publish(&mut files.next_warning);
        }
    }

    /// Tells subscriptions, the metrics and the log how things stand.
    fn publish(&self, next_warning: &mut u64) {
        let (now, material) = (now(), self.material());
        let edition = self.edition(now);
        if self.editions.send_if_modified(|known| std::mem::replace(known, edition) != edition) {
            *next_warning = 0;
        }
        let until = material.map_or(0, |material| material.valid_until(now));
        gauge!("gms_kms_keys_expiry_timestamp_seconds").set(until as f64);
        if now < *next_warning || now + self.at_most(WARN_BEFORE, 2) < until {
            return;
        }
        *next_warning = now + self.at_most(REFRESH, 8);
        match edition {
            Some(_) => tracing::warn!(
                "our keys from the KMS expire at {}; no group key can be sent after that",
                date(until)
            ),
            None => tracing::error!(
                "our keys from the KMS have expired or never came; no group key can be sent"
            ),
        }
    }

    async fn keep_fetching(
        self: Arc<Self>,
        client: KmsClient,
        saved: PathBuf,
        mut pause: Duration,
    ) {
        loop {
            tokio::time::sleep(pause).await;
            pause = self.refresh(&client, &saved).await;
        }
    }

    /// Returns the time until the next attempt.
    async fn refresh(&self, client: &KmsClient, saved_copy: &Path) -> Duration {
        let outcome = self.fetch_and_save(client, saved_copy).await;
        if let Err(why) = &outcome {
            counter!("gms_kms_failures_total").increment(1);
            tracing::warn!("cannot get our keys from the KMS: {why}");
        }
        let now = now();
        let pause = self.at_most(if outcome.is_ok() { REFRESH } else { RETRY }, 8);
        // A KMS that gives no keys in advance must be asked as soon as the next period begins.
        let expiry = self.material().map(|material| material.valid_until(now));
        match expiry.filter(|&expiry| expiry > now) {
            Some(expiry) => time_until(expiry.min(now + pause)),
            None => Duration::from_secs(1),
        }
    }

    async fn fetch_and_save(&self, client: &KmsClient, saved_copy: &Path) -> Result<(), String> {
        let earlier = lock(&self.fetched).clone();
        let fetched = client.fetch(now(), earlier.as_ref()).await?;
        let text = Zeroizing::new(serde_json::to_string(&fetched).unwrap_or_default());
        self.adopt_fetched(fetched).await?;
        let path = saved_copy.to_owned();
        if let Err(error) = blocking(move || secret_file::replace(&path, &text)).await {
            tracing::warn!("{error}; this node cannot start while the KMS is down");
        }
        Ok(())
    }

    async fn load_saved_copy(&self, path: &Path) {
        let text = secret_file::read(path).map(Zeroizing::new).ok();
        if let Some(saved) = text.and_then(|text| serde_json::from_str(&text).ok())
            && let Err(why) = self.adopt_fetched(saved).await
        {
            tracing::info!("the saved responses of the KMS are of no use: {why}");
        }
    }

    async fn adopt_fetched(&self, fetched: Responses) -> Result<(), String> {
        self.adopt(&self.with_other_kms_files(fetched.clone())?).await?;
        *lock(&self.fetched) = Some(fetched);
        Ok(())
    }

    /// `seconds`, or one of so many `parts` of the key period if that is shorter.
    fn at_most(&self, seconds: u64, parts: u64) -> u64 {
        let period =
            self.material().and_then(|material| Some(material.own_certificate()?.period_seconds()));
        period.map_or(seconds, |period| (period / parts).clamp(1, seconds))
    }
}
