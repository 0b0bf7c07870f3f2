//! The command line.

mod block;
mod check;
mod credentials;
mod explain;
mod export;
mod group;
mod import;
mod keys;
mod lab_kms;
mod member;
mod open_keys;
mod progress;
mod regroup;
mod remote;
mod serve;
mod storage;
mod table;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{Config, DatabaseUrl, Overrides};
use crate::log;
use crate::store::Store;
use crate::usage::Registry;

type Result<T = ExitCode> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A group management server for mission-critical push-to-talk (MCPTT).
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(
    after_help = "The exit status is 0 for success, 1 for failure, and 2 for a mistake on the command line."
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server (the default)
    Serve(serve::Serve),
    /// Print a bearer token
    Token(credentials::Token),
    /// Revoke a token, or all the tokens that an identity has now
    Revoke(credentials::Revoke),
    /// Shut an identity out, however it signs in, and replace its groups' keys
    Block(block::Block),
    /// Let a blocked identity in again, and put it back into its groups
    Unblock(block::Unblock),
    /// Replace the key that signs tokens
    RotateKey(credentials::RotateKey),
    /// Set or remove a password for HTTP Digest
    Passwd(credentials::Passwd),
    /// Validate documents, with no server
    Check(check::Check),
    /// List, show, create, change and delete groups
    #[command(subcommand)]
    Group(group::Command),
    /// List, add, change and remove a group's members
    #[command(subcommand)]
    Member(member::Command),
    /// Load XML documents and rosters into a running server
    Import(import::Import),
    /// Save a running server's documents, or its groups as a roster
    Export(export::Export),
    /// Combine groups into a temporary group
    Regroup(regroup::Regroup),
    /// Tear a temporary group down
    Ungroup(regroup::Ungroup),
    /// Replace a group's keys at once
    Rekey(keys::Rekey),
    /// Look at group keys
    #[command(subcommand)]
    Keys(keys::Keys),
    /// Issue an identity's keys as a KMS would. This is for labs
    LabKms(lab_kms::LabKms),
    /// Succeed if a server and its database answer
    Ready(remote::Origin),
    /// Write a consistent copy of a SQLite store, even while it is in use
    Backup(storage::Backup),
    /// Copy a SQLite store into PostgreSQL, with its ETags and history
    Copy(storage::Copy),
    /// Create or update the database's tables, without serving
    Migrate(storage::Migrate),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// A TOML file of settings
    #[arg(long, env = "GMS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
struct DataDir {
    #[command(flatten)]
    file: ConfigFile,
    /// Where the token key and the SQLite database are [default: ./gms-data]
    #[arg(long, env = "GMS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

#[derive(Args)]
struct Storage {
    #[command(flatten)]
    folder: DataDir,
    /// postgres://… or sqlite:… [default: SQLite in the data folder]
    #[arg(long, env = "GMS_DATABASE", value_name = "URL", hide_env_values = true)]
    database: Option<String>,
}

impl From<ConfigFile> for Overrides {
    fn from(flags: ConfigFile) -> Self {
        Self { file: flags.config, ..Self::default() }
    }
}

impl From<DataDir> for Overrides {
    fn from(flags: DataDir) -> Self {
        Self { data_dir: flags.data_dir, ..flags.file.into() }
    }
}

impl From<Storage> for Overrides {
    fn from(flags: Storage) -> Self {
        Self { database: flags.database, ..flags.folder.into() }
    }
}

/// Runs the `gms` program on this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    if let Err(error) = log::start() {
        eprintln!("gms: {error}");
        return ExitCode::from(2);
    }
    let outcome = match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(command) => block_on(command.run()),
        Command::Token(command) => command.run(),
        Command::Revoke(command) => block_on(command.run()),
        Command::Block(command) => block_on(command.run()),
        Command::Unblock(command) => block_on(command.run()),
        Command::RotateKey(command) => command.run(),
        Command::Passwd(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Group(command) => block_on(command.run()),
        Command::Member(command) => block_on(command.run()),
        Command::Import(command) => block_on(command.run()),
        Command::Export(command) => block_on(command.run()),
        Command::Regroup(command) => block_on(command.run()),
        Command::Ungroup(command) => block_on(command.run()),
        Command::Rekey(command) => block_on(command.run()),
        Command::Keys(command) => block_on(command.run()),
        Command::LabKms(command) => command.run(),
        Command::Ready(origin) => block_on(origin.check_ready()),
        Command::Backup(command) => block_on(command.run()),
        Command::Copy(command) => block_on(command.run()),
        Command::Migrate(command) => block_on(command.run()),
        Command::Completions { shell } => completions(shell),
    };
    log::flush();
    outcome.unwrap_or_else(|error| {
        eprintln!("gms: {error}");
        ExitCode::FAILURE
    })
}

fn completions(shell: clap_complete::Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "gms", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn load(flags: impl Into<Overrides>) -> Result<Config> {
    Ok(Config::load(flags.into())?)
}

fn block_on(command: impl Future<Output = Result>) -> Result {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}

/// Neither creates a database nor migrates one. Working on a new, empty one by mistake would look
/// like success, and a migration would lock out the release that is serving it.
async fn open_existing(config: &Config) -> Result<Store> {
    if let DatabaseUrl::Sqlite(path) = config.database_url()
        && !path.exists()
    {
        return Err(format!(
            "there is no database at {}; use the server's settings",
            path.display()
        )
        .into());
    }
    Ok(Store::open_without_migrating(config, Registry::new(config.usage_settings())).await?)
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file's text must not drive the terminal.
fn printable(text: impl Iterator<Item = char>) -> String {
    text.map(|c| if c.is_control() { ' ' } else { c }).collect()
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
