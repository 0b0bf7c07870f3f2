//! `gms lab-kms`: the two files that a KMS would give an identity, for trying keys without one.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use zeroize::Zeroizing;

use super::{Result, folder_of};
use crate::auth::secret_file;
use crate::config::SetupError;
use crate::keys::{domain_of, now};
use crate::mikey::{self, read_key_sets};

pub const INIT_FILE: &str = "kms-init.xml";
pub const KEYPROV_FILE: &str = "kms-keyprov.xml";

const DEFAULT_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

/// How the KMS's file lists the domains that it has issued keys in.
const DOMAIN_LINE: &str = "domain = ";

#[derive(clap::Args)]
pub struct LabKms {
    /// Whose keys to issue, spelled as in keys.uri or in a group's list
    identity: String,
    /// The folder for kms-init.xml and kms-keyprov.xml
    #[arg(long, default_value = ".", value_name = "DIR")]
    out: PathBuf,
    /// The KMS's master secrets. The file is made if it is missing
    #[arg(long, default_value = "lab-kms.secret", value_name = "FILE")]
    kms: PathBuf,
    /// The length of a key period, for a new KMS [default: 30days]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "TIME")]
    period: Option<Duration>,
    /// For how many periods to issue keys, from the present one on
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=100))]
    periods: u64,
}

impl LabKms {
    pub fn run(self) -> Result {
        if self.identity.trim() != self.identity || self.identity.is_empty() {
            return Err("the identity is a URI, such as sip:gms@police.example".into());
        }
        let (init, keyprov) = (self.out.join(INIT_FILE), self.out.join(KEYPROV_FILE));
        if let Some(holder) = holder_of(&keyprov).filter(|holder| *holder != self.identity) {
            let file = keyprov.display();
            return Err(format!("{file} has the keys of {holder}; choose another --out").into());
        }
        let saved = self.update_kms()?;
        let kms = mikey::LabKms::load(&saved).map_err(SetupError::about(&self.kms))?;
        let period = kms.certificate().period_seconds();
        if self.period.is_some_and(|asked| asked.as_secs() != period) {
            let period = humantime::format_duration(Duration::from_secs(period));
            return Err(
                format!("the KMS in {} has a period of {period}", self.kms.display()).into()
            );
        }

        secret_file::create_folder(&self.out)?;
        let domains = Vec::from_iter(domains_in(&saved).map(String::from));
        secret_file::replace(&init, &kms.init_response(now(), &domains))?;
        secret_file::replace(&keyprov, &kms.keyprov_response(&self.identity, now(), self.periods))?;
        let (init, keyprov) = (init.display(), keyprov.display());
        writeln!(io::stdout(), "wrote {init} and {keyprov} for {}", self.identity)?;
        Ok(ExitCode::SUCCESS)
    }

    /// Makes the KMS if there is none, and has it serve the identity's domain. Returns its file.
    fn update_kms(&self) -> Result<Zeroizing<String>> {
        let domain = domain_of(&self.identity);
        let kms_uri = format!("kms.{}", domain.as_deref().unwrap_or("lab.example"));
        let period = self.period.unwrap_or(DEFAULT_PERIOD).as_secs();
        if period == 0 {
            return Err("--period must be at least 1s".into());
        }
        secret_file::create_folder(folder_of(&self.kms))?;
        secret_file::update(&self.kms, |saved| {
            let mut saved =
                saved.unwrap_or_else(|| mikey::LabKms::new(&kms_uri, period).save().to_string());
            // Some other file must not be changed.
            mikey::LabKms::load(&saved).map_err(SetupError::about(&self.kms))?;
            if let Some(domain) = domain.filter(|new| domains_in(&saved).all(|old| old != new)) {
                saved += &format!("{DOMAIN_LINE}{domain}\n");
            }
            Ok(saved)
        })?;
        Ok(Zeroizing::new(secret_file::read(&self.kms)?))
    }
}

fn domains_in(saved: &str) -> impl Iterator<Item = &str> {
    saved.lines().filter_map(|line| line.strip_prefix(DOMAIN_LINE))
}

fn holder_of(keyprov: &Path) -> Option<String> {
    let key_sets = read_key_sets(&Zeroizing::new(std::fs::read(keyprov).ok()?)).ok()?;
    Some(key_sets.first()?.user_uri().into())
}
