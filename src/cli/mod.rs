//! The command line.

mod check;
mod credentials;
mod explain;
mod serve;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use crate::config::{Config, Overrides};

type Result<T = ExitCode> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A group management server for mission-critical push-to-talk (MCPTT).
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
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
    /// Replace the key that signs tokens
    RotateKey(credentials::RotateKey),
    /// Set or remove a password for HTTP Digest
    Passwd(credentials::Passwd),
    /// Validate documents, with no server
    Check(check::Check),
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
    let filter = EnvFilter::try_from_env("GMS_LOG").unwrap_or_else(|_| "info,sqlx=warn".into());
    // At any level, that crate may log a message whole, with its token.
    let filter = "rsipstack=off".parse().into_iter().fold(filter, EnvFilter::add_directive);
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    _ = log.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).try_init();

    let outcome = match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(command) => block_on(command.run()),
        Command::Token(command) => command.run(),
        Command::Revoke(command) => block_on(command.run()),
        Command::RotateKey(command) => command.run(),
        Command::Passwd(command) => command.run(),
        Command::Check(command) => command.run(),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("gms: {error}");
        ExitCode::FAILURE
    })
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
