//! `gms keys open`: what a radio does with a key message, for labs.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use base64::prelude::{BASE64_STANDARD, Engine};
use humantime::format_rfc3339_seconds;
use zeroize::Zeroizing;

use super::lab_kms::{INIT_FILE, KEYPROV_FILE};
use super::{Result, printable};
use crate::config::SetupError;
use crate::keys::{KeySummary, messages_in};
use crate::mikey::{Certificate, Credentials, Message, read_certificates, read_key_sets};
use crate::xml::{self, Document};

#[derive(clap::Args)]
pub struct Open {
    /// A NOTIFY, its XML body, or one message in hex, base64 or binary [default: standard input]
    file: Option<PathBuf>,
    /// The recipient's KMS's response to init
    #[arg(long, default_value = INIT_FILE, value_name = "FILE")]
    init_file: PathBuf,
    /// Its response to keyprov, with the recipient's keys
    #[arg(long, default_value = KEYPROV_FILE, value_name = "FILE")]
    keyprov_file: PathBuf,
    /// The certificate of the sender's KMS, if that is another; may be repeated
    #[arg(long, value_name = "FILE")]
    other_kms_file: Vec<PathBuf>,
    /// The URI that must have signed [default: the one that the message names]
    #[arg(long, value_name = "URI")]
    sender: Option<String>,
}

impl Open {
    pub fn run(self) -> Result {
        let mut certificates = Vec::new();
        for path in [&self.init_file].into_iter().chain(&self.other_kms_file) {
            certificates.extend(read_certificates(&read(path)?).map_err(SetupError::about(path))?);
        }
        let input = match self.file.as_deref().filter(|&path| path != Path::new("-")) {
            Some(path) => read(path)?.to_vec(),
            None => {
                let mut input = Vec::new();
                io::stdin().read_to_end(&mut input)?;
                input
            }
        };
        let messages = messages(input)?;
        if messages.is_empty() {
            return Err("there is no key message in it".into());
        }
        for (number, bytes) in (1..).zip(&messages) {
            let opened = self.open(bytes, &certificates);
            let opened = opened.map_err(|why| format!("message {number}: {why}"))?;
            writeln!(io::stdout(), "{}", *opened)?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Returns what to print.
    fn open(&self, bytes: &[u8], certificates: &[Certificate]) -> Result<Zeroizing<String>> {
        let message = Message::parse(bytes)?;
        let own = certificates.first().ok_or("there is no KMS certificate")?;
        if let Some(kms) = message.recipient_kms().filter(|&kms| kms != own.kms_uri()) {
            let kms = printable(kms.chars());
            return Err(format!("it is for a user of the KMS {kms}, not {}", own.kms_uri()).into());
        }
        let credentials = self.credentials(own, &message)?;
        let sender = self.sender.as_deref().or(message.sender());
        let sender = sender.ok_or("it hides its sender; name that with --sender")?;
        let kms = message.sender_kms().unwrap_or(own.kms_uri());
        let certificate = certificates.iter().find(|certificate| certificate.kms_uri() == kms);
        let certificate = certificate.ok_or_else(|| {
            format!("its sender's KMS is {}; see --other-kms-file", printable(kms.chars()))
        })?;
        let opened = message.open(&credentials, sender, certificate)?;

        let summary = KeySummary::of(&opened.key);
        let mut facts = format!("{} {}", summary.kind(), summary.id);
        if let Some(parameters) = &opened.parameters {
            let from = format_rfc3339_seconds(summary.activation);
            facts += &format!(" of {}, from {from}", parameters.groups.join(" and "));
            facts.extend(
                summary.expiry.map(|end| format!(" until {}", format_rfc3339_seconds(end))),
            );
        }
        let parties = format!("signed by {sender} for {}", credentials.uri());
        Ok(Zeroizing::new(format!(
            "{}\n  {}\n  key  {}\n  RAND {}",
            printable(facts.chars()),
            printable(parties.chars()),
            *Zeroizing::new(hex::encode(opened.key.secret.expose())),
            hex::encode(opened.key.rand),
        )))
    }

    /// Those for the key period in which the message was made.
    fn credentials(&self, certificate: &Certificate, message: &Message) -> Result<Credentials> {
        let path = &self.keyprov_file;
        let period = certificate.period_at(message.timestamp());
        let mut key_sets = read_key_sets(&read(path)?).map_err(SetupError::about(path))?;
        key_sets.retain(|key_set| key_set.period() == period);
        // If none is the recipient's, opening the message says whom it is for.
        key_sets.sort_by_key(|key_set| Some(key_set.user_uri()) == message.recipient());
        let missing = format!("KeyPeriodNo: it has no keys for period {period}");
        let key_set = key_sets.pop().ok_or_else(|| SetupError::about(path)(missing))?;
        Ok(Credentials::new(certificate.clone(), key_set).map_err(SetupError::about(path))?)
    }
}

fn messages(input: Vec<u8>) -> Result<Vec<Vec<u8>>> {
    // Each MIKEY message starts with its version.
    if input.first() == Some(&1) {
        return Ok(vec![input]);
    }
    let text = String::from_utf8_lossy(&input);
    // A capture may have several SIP messages, each with its headers.
    let reports = Vec::from_iter(text.match_indices("<xcap-diff").filter_map(|(start, _)| {
        let (report, _) = text[start..].split_once("</xcap-diff>")?;
        Some(format!("{report}</xcap-diff>").into_bytes())
    }));
    if reports.is_empty() && !text.contains('<') {
        let digits: String = text.trim_start_matches('\u{FEFF}').split_whitespace().collect();
        let bytes = hex::decode(&digits).or_else(|_| BASE64_STANDARD.decode(&digits));
        return Ok(vec![bytes.or(Err("it is not XML, hex or base64"))?]);
    }
    let mut messages = Vec::new();
    for bytes in if reports.is_empty() { vec![input] } else { reports } {
        let document = Document::parse(xml::decode(bytes.into())?, 256)?;
        messages.extend(messages_in(document.root())?);
    }
    Ok(messages)
}

fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    Ok(Zeroizing::new(std::fs::read(path).map_err(SetupError::about(path))?))
}
