//! The commands that make and withdraw credentials. Those that withdraw wait [`MAX_AGE`] before
//! they return, by when every running node has noticed.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;

use super::{ConfigFile, DataDir, Result, Storage, load, open_existing};
use crate::auth::{KeyRing, MAX_AGE, Role, passwords};
use crate::config::Config;
use crate::xcap::Identity;

#[derive(Args)]
pub struct Token {
    /// Whom the token is for, such as sip:alice@police.example
    identity: Identity,
    /// An admin reads and writes everything; an MCPTT server reads everything
    #[arg(long, value_parser = role, value_name = "admin|server")]
    role: Option<Role>,
    /// How long the token lasts, such as 15m or 90d
    #[arg(long, default_value = "24h", value_parser = lifetime, value_name = "DURATION")]
    ttl: Duration,
    #[command(flatten)]
    folder: DataDir,
}

#[derive(Args)]
pub struct Revoke {
    /// A token, or an identity
    subject: String,
    #[command(flatten)]
    storage: Storage,
}

#[derive(Args)]
pub struct RotateKey {
    /// End all existing tokens now. Otherwise they last until they expire or the next rotation
    #[arg(long)]
    revoke_all: bool,
    #[command(flatten)]
    folder: DataDir,
}

#[derive(Args)]
pub struct Passwd {
    /// Whose password it is: a URI, or a user name in the realm. The password is read from the
    /// terminal, or from standard input
    #[arg(value_parser = user)]
    identity: String,
    /// Remove the password
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    file: ConfigFile,
}

impl Token {
    pub fn run(self) -> Result {
        let keys = KeyRing::load(&KeyRing::ensure(&load(self.folder)?.data_dir)?)?;
        writeln!(std::io::stdout(), "{}", keys.issue(self.identity, self.role, self.ttl)?)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Revoke {
    pub async fn run(self) -> Result {
        let config = load(self.storage)?;
        let store = open_existing(&config).await?;
        let (subject, until, what) = if self.subject.contains(':') {
            let identity: Identity = self.subject.parse()?;
            (identity.to_string(), None, format!("all tokens of {identity}"))
        } else {
            let claims = KeyRing::load(&existing_key(&config)?)?.verify(&self.subject)?;
            (claims.jti.clone(), Some(claims.expires()), format!("a token of {}", claims.mcptt_id))
        };
        store.revoke(&subject, until).await?;
        store.close().await;
        wait_for_nodes_and_report(&format!("revoked {what}"))
    }
}

impl RotateKey {
    pub fn run(self) -> Result {
        let path = existing_key(&load(self.folder)?)?;
        KeyRing::rotate(&path, !self.revoke_all)?;
        wait_for_nodes_and_report(&format!(
            "{} has a new key; copy the file to any other nodes",
            path.display()
        ))
    }
}

impl Passwd {
    pub fn run(self) -> Result {
        let digest = load(self.file)?.auth.digest;
        let digest =
            digest.ok_or("Digest is off: give --config a file that sets auth.digest.file")?;
        let identity = match passwords::identity_in(&digest.realm, &self.identity) {
            Some(identity) if !self.identity.contains(':') => identity,
            _ => self.identity.parse()?,
        };
        let password = (!self.delete).then(read_password).transpose()?;
        passwords::set(&digest.file, &digest.realm, &identity, password.as_deref())?;
        let verb = if self.delete { "removed" } else { "set" };
        wait_for_nodes_and_report(&format!("{verb} the password of {identity}"))
    }
}

fn existing_key(config: &Config) -> Result<std::path::PathBuf> {
    let path = KeyRing::path(&config.data_dir);
    if !path.exists() {
        return Err(
            format!("there is no key at {}; use the server's settings", path.display()).into()
        );
    }
    Ok(path)
}

fn wait_for_nodes_and_report(message: &str) -> Result {
    std::thread::sleep(MAX_AGE);
    eprintln!("{message}");
    Ok(ExitCode::SUCCESS)
}

fn read_password() -> Result<String> {
    let password = if std::io::stdin().is_terminal() {
        let password = rpassword::prompt_password("Password: ")?;
        if password != rpassword::prompt_password("Again: ")? {
            return Err("the passwords differ".into());
        }
        password
    } else {
        std::io::stdin().lines().next().transpose()?.unwrap_or_default()
    };
    if password.is_empty() {
        return Err("the password is empty".into());
    }
    Ok(password)
}

/// A URI, or what could be the user part of one.
fn user(text: &str) -> std::result::Result<String, String> {
    let is_bare = !text.contains(':') && passwords::identity_in("realm", text).is_some();
    match text.parse::<Identity>() {
        Err(why) if !is_bare => Err(why.to_string()),
        _ => Ok(text.into()),
    }
}

fn role(text: &str) -> std::result::Result<Role, &'static str> {
    match text {
        "admin" => Ok(Role::Admin),
        "server" => Ok(Role::Server),
        _ => Err("the role is admin or server"),
    }
}

fn lifetime(text: &str) -> std::result::Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration.as_secs() == 0 => Err("it must be at least 1s".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}
