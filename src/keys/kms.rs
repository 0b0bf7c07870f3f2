//! Keeping our KMS material up to date, from the KMS itself or from files.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::issued::{Fault, Issued, Response, Responses};
use super::kms_client::KmsClient;
use super::material::{Material, OtherKms, domain_of};
use super::{blocking, date, now, time_until};
use crate::auth::secret_file;
use crate::config::{Config, KeysConfig, SetupError};
use crate::sync::lock;

/// The KMS's last responses, in the data folder, so that a node can start while the KMS is down.
const SAVED_COPY: &str = "kms-responses.json";

/// In seconds. With a short key period, each is a fraction of the period instead.
const REFRESH: u64 = 3600;
const RETRY: u64 = 10;
const WARN_BEFORE: u64 = 7 * 24 * 3600;

/// While we have no valid keys, so many attempts are made a second apart before [`RETRY`] applies.
const QUICK_ATTEMPTS: u32 = 10;

pub struct Kms {
    /// Ours.
    uri: String,
    settings: KeysConfig,
    material: Mutex<Arc<Material>>,
    /// The latest [`Material::state_at`].
    state: watch::Sender<Vec<Option<u64>>>,
}

/// What the task that follows the files last found in them.
#[derive(Default)]
struct Files {
    own: Option<Result<Responses, Fault>>,
    /// How often in a row our own have been refused. They may be for a time that has not come yet.
    refusals: u32,
    others: Option<Result<Vec<Response>, Fault>>,
}

/// What the task that asks the KMS remembers.
struct Fetcher {
    client: KmsClient,
    saved_copy: PathBuf,
    /// Those that are in force.
    responses: Option<Responses>,
    failures: u32,
}

impl Kms {
    pub(super) async fn start(
        config: &Config,
        settings: &KeysConfig,
    ) -> Result<Arc<Self>, SetupError> {
        let uri = settings.uri.clone().or(config.identity.as_ref().map(ToString::to_string));
        let uri = uri.unwrap_or_default();
        let own_domains = config.domains.iter().map(|domain| domain.as_str().to_owned());
        let own_domains = own_domains.chain(domain_of(&uri)).collect();
        let kms = Arc::new(Self {
            uri,
            settings: settings.clone(),
            material: Mutex::new(Arc::new(Material { own_domains, ..Material::default() })),
            state: watch::Sender::default(),
        });
        let mut files = Files::default();
        kms.read_other_files(&mut files).map_err(SetupError::other)?;
        kms.read_own_files(&mut files).await.map_err(SetupError::other)?;
        if let Some(url) = &settings.kms_url {
            kms.start_fetching(KmsClient::new(url, settings, &kms.uri)?, &config.data_dir).await;
        }
        for domain in config.peers.iter().flat_map(|peer| &peer.domains).map(|d| d.as_str()) {
            if kms.material().serving(domain).is_empty() {
                tracing::warn!("no KMS is known for {domain}, so we assume ours (keys.other_kms)");
            }
        }
        let next_warning = kms.publish(0);
        tokio::spawn(kms.clone().keep_watching(files, next_warning));
        Ok(kms)
    }

    /// Changes when messages must be made again, or can be made again after an outage.
    pub fn changes(&self) -> watch::Receiver<impl Send + Sync + use<>> {
        self.state.subscribe()
    }

    pub(super) fn material(&self) -> Arc<Material> {
        lock(&self.material).clone()
    }

    pub(super) fn has_valid_keys(&self) -> bool {
        self.material().credentials_at(now()).is_some()
    }

    async fn keep_watching(self: Arc<Self>, mut files: Files, mut next_warning: u64) {
        loop {
            tokio::time::sleep(time_until(now() + 1)).await;
            let faults = [self.read_other_files(&mut files), self.read_own_files(&mut files).await];
            for fault in faults.into_iter().filter_map(Result::err) {
                counter!("gms_kms_failures_total").increment(1);
                let consequence = match fault.is_revocation {
                    true => "we no longer use it",
                    false => "keeping the KMS material that we had",
                };
                tracing::warn!("{fault}; {consequence}");
            }
            next_warning = self.publish(next_warning);
        }
    }

    /// Does nothing unless they have changed.
    fn read_other_files(&self, files: &mut Files) -> Result<(), Fault> {
        let configs = &self.settings.other_kms;
        let found: Result<Vec<_>, _> =
            configs.iter().map(|c| Response::from_file(&c.file)).collect();
        if files.others.replace(found.clone()).as_ref() == Some(&found) {
            return Ok(());
        }
        let mut others = Vec::new();
        for (response, config) in found?.iter().zip(configs) {
            others.extend(OtherKms::read(response, config)?);
        }
        self.update(|material| {
            if material.others != others {
                material.others = others;
            }
        });
        Ok(())
    }

    /// Does nothing unless they have changed, or were refused and we have nothing else.
    async fn read_own_files(&self, files: &mut Files) -> Result<(), Fault> {
        let (Some(init), Some(keyprov)) = (&self.settings.init_file, &self.settings.keyprov_file)
        else {
            return Ok(());
        };
        let found = Response::from_file(init).and_then(|init| {
            let keyprov = Response::from_file(keyprov)?;
            Ok(Responses { init, keyprov, next_keyprov: None, certcache: None })
        });
        let has_changed = files.own.replace(found.clone()).as_ref() != Some(&found);
        let is_retry_due = files.refusals < QUICK_ATTEMPTS || now().is_multiple_of(RETRY);
        if !has_changed && (files.refusals == 0 || self.has_valid_keys() || !is_retry_due) {
            return Ok(());
        }
        let outcome = async { self.adopt(found?).await }.await;
        files.refusals = match outcome {
            Ok(()) => 0,
            Err(_) if has_changed => 1,
            Err(_) => files.refusals + 1,
        };
        outcome
    }

    /// If they are refused, what we had stays in force, unless they revoke it.
    async fn adopt(&self, responses: Responses) -> Result<(), Fault> {
        let (uri, earlier) = (self.uri.clone(), self.material().issued.clone());
        let valid_before = earlier.as_ref().map(|earlier| earlier.valid_until(now()));
        let issued = blocking(move || Issued::read(&responses, &uri, now(), earlier.as_deref()));
        let issued = issued.await.inspect_err(|fault| self.heed_revocation(fault))?;
        let until = issued.valid_until(now());
        if valid_before != Some(until) {
            tracing::info!("we have keys from the KMS for {} until {}", self.uri, date(until));
        }
        self.update(|material| material.issued = Some(Arc::new(issued)));
        Ok(())
    }

    fn heed_revocation(&self, fault: &Fault) {
        if fault.is_revocation {
            self.update(|material| material.issued = None);
        }
    }

    fn update(&self, change: impl FnOnce(&mut Material)) {
        let mut current = lock(&self.material);
        let mut new = Material::clone(&current);
        change(&mut new);
        if !new.certificates().eq(current.certificates()) {
            new.generation += 1;
        }
        *current = Arc::new(new);
    }

    /// Tells subscriptions, the metrics and the log how things stand. Returns the earliest time for
    /// the next warning.
    fn publish(&self, next_warning: u64) -> u64 {
        let (now, material) = (now(), self.material());
        let state = material.state_at(now);
        let has_changed = self.state.send_if_modified(|old| std::mem::replace(old, state) != *old);
        let until = material.issued.as_ref().map_or(0, |issued| issued.valid_until(now));
        gauge!("gms_kms_keys_expiry_timestamp_seconds").set(until as f64);
        if (now < next_warning && !has_changed) || now + self.at_most(WARN_BEFORE, 2) < until {
            return next_warning;
        }
        if until > now {
            let until = date(until);
            tracing::warn!(
                "our keys from the KMS expire at {until}; no group key can be sent then"
            );
        } else {
            tracing::error!(
                "our keys from the KMS have expired or never came; no group key can be sent"
            );
        }
        now + self.at_most(REFRESH, 8)
    }

    async fn start_fetching(self: &Arc<Self>, client: KmsClient, data_dir: &Path) {
        let saved_copy = data_dir.join(SAVED_COPY);
        let text = secret_file::read(&saved_copy).map(Zeroizing::new).ok();
        let mut responses = text.and_then(|text| serde_json::from_str::<Responses>(&text).ok());
        if let Some(saved) = responses.clone()
            && let Err(fault) = self.adopt(saved).await
        {
            tracing::info!("the saved responses of the KMS are of no use: {fault}");
            responses = None;
        }
        let mut fetcher = Fetcher { client, saved_copy, responses, failures: 0 };
        // Otherwise the first subscribers would be told of an outage.
        let mut pause = match fetcher.responses {
            Some(_) => Duration::ZERO,
            None => self.refresh(&mut fetcher).await,
        };
        let kms = self.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(pause).await;
                pause = kms.refresh(&mut fetcher).await;
            }
        });
    }

    /// Returns the time until the next attempt.
    async fn refresh(&self, fetcher: &mut Fetcher) -> Duration {
        fetcher.failures = match self.fetch(fetcher).await {
            Ok(()) => 0,
            Err(fault) => {
                counter!("gms_kms_failures_total").increment(1);
                tracing::warn!("cannot get our keys from the KMS: {fault}");
                if fault.is_revocation {
                    self.heed_revocation(&fault);
                    _ = std::fs::remove_file(&fetcher.saved_copy);
                }
                fetcher.failures.saturating_add(1)
            }
        };
        let now = now();
        let next = now + self.at_most(if fetcher.failures == 0 { REFRESH } else { RETRY }, 8);
        // A KMS that gives no keys in advance must be asked as soon as the next period begins.
        let expiry = self.material().issued.as_ref().map(|issued| issued.valid_until(now));
        time_until(match expiry.filter(|&expiry| expiry > now) {
            Some(expiry) => next.min(expiry),
            None if fetcher.failures < QUICK_ATTEMPTS => now + 1,
            None => next,
        })
    }

    async fn fetch(&self, fetcher: &mut Fetcher) -> Result<(), Fault> {
        let responses = fetcher.client.fetch(now(), fetcher.responses.as_ref()).await?;
        self.adopt(responses.clone()).await?;
        let text = Zeroizing::new(serde_json::to_string(&responses).unwrap_or_default());
        fetcher.responses = Some(responses);
        let path = fetcher.saved_copy.clone();
        if let Err(error) = blocking(move || secret_file::replace(&path, &text)).await {
            tracing::warn!("{error}; this node cannot start while the KMS is down");
        }
        Ok(())
    }

    /// `seconds`, or one of so many `parts` of the key period if that is shorter.
    fn at_most(&self, seconds: u64, parts: u64) -> u64 {
        let period = self.material().issued.as_ref().map(|own| own.certificate.period_seconds());
        period.map_or(seconds, |period| (period / parts).clamp(1, seconds))
    }
}
