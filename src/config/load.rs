//! Putting the settings together: a flag or its variable, else the file, else the default.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::{Config, DatabaseUrl, KeysConfig, SetupError};
use crate::xml::Position;

#[derive(Debug, Default)]
pub struct Overrides {
    pub file: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub sip_listen: Option<SocketAddr>,
    pub data_dir: Option<PathBuf>,
    /// Unparsed, since an argument parser would echo a bad one with its password.
    pub database: Option<String>,
}

impl Config {
    pub fn load(overrides: Overrides) -> Result<Self, SetupError> {
        let mut config = match &overrides.file {
            Some(path) => Self::read(path)?,
            None => Self::default(),
        };
        config.http.listen = overrides.listen.unwrap_or(config.http.listen);
        config.sip.listen = overrides.sip_listen.or(config.sip.listen);
        config.data_dir = overrides.data_dir.unwrap_or(config.data_dir);
        if let Some(url) = overrides.database {
            config.database = Some(url.parse::<DatabaseUrl>().map_err(SetupError::other)?);
        }
        config.check().map_err(SetupError::other)?;
        Ok(config)
    }

    fn read(path: &Path) -> Result<Self, SetupError> {
        let text = std::fs::read_to_string(path).map_err(SetupError::about(path))?;
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            // The error's own Display quotes the line, which may hold a secret. Name only its key.
            let line = Position::of(error.span().unwrap_or_default().start, &text).line;
            let key = text.lines().nth(line - 1).and_then(|line| line.split_once('='));
            let key = key.map(|(key, _)| format!("{}: ", key.trim())).unwrap_or_default();
            SetupError::other(format!("{}:{line}: {key}{}", path.display(), error.message()))
        })?;
        let sets_data_dir = text.parse::<toml::Table>().is_ok_and(|t| t.contains_key("data_dir"));
        let folder = path.parent().unwrap_or(Path::new(""));
        for relative in config.paths(sets_data_dir) {
            *relative = folder.join(&relative);
        }
        Ok(config)
    }

    /// The paths that the file gave. They are relative to it.
    fn paths(&mut self, with_data_dir: bool) -> Vec<&mut PathBuf> {
        let mut paths = Vec::from_iter(with_data_dir.then_some(&mut self.data_dir));
        if let Some(DatabaseUrl::Sqlite(path)) = &mut self.database {
            paths.push(path);
        }
        if let Some(tls) = &mut self.tls {
            paths
                .extend([&mut tls.certificate, &mut tls.key].into_iter().chain(&mut tls.client_ca));
        }
        for issuer in &mut self.auth.issuers {
            paths.extend(issuer.jwks_file.iter_mut().chain(&mut issuer.ca));
        }
        for peer in &mut self.peers {
            let files = [&mut peer.token_file, &mut peer.ca, &mut peer.certificate, &mut peer.key];
            paths.extend(files.into_iter().flatten());
        }
        paths.extend(self.keys.iter_mut().flat_map(KeysConfig::paths));
        paths.extend(self.auth.digest.as_mut().map(|digest| &mut digest.file));
        paths
    }
}
