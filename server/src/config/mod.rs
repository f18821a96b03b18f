//! The configuration of a process that serves. Flags override the environment, which overrides the file.

mod role;
mod settings;
mod tables;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use helixfs_wire::Escaped;
pub use role::ProcessRole;
pub use settings::ProcessSettings;
pub use tables::{ArchiveConfig, BackupConfig, CheckConfig, ExportConfig, ScheduleConfig, Tables};

use crate::settings_file::{self, Document, Quoting};

/// The keys whose changes take effect at SIGHUP.
const RELOADED: [&str; 2] = ["export", "log"];

/// Where a process gets its [`Config`], at its start and at each reload.
pub struct Layers {
    pub role: ProcessRole,
    /// The flags and the environment, which stay as they are for as long as the process runs.
    pub fixed: ProcessSettings,
    pub file: Option<PathBuf>,
}

impl Layers {
    pub fn load(&self) -> Result<Config> {
        self.load_below(self.fixed.clone())
    }

    /// A changed `volume` takes a restart, so it must not move the exports that name none.
    pub fn reload(&self, running: &Config) -> Result<Config> {
        self.load_below(ProcessSettings {
            volume: Some(running.settings.first_volume()?),
            ..self.fixed.clone()
        })
    }

    fn load_below(&self, above: ProcessSettings) -> Result<Config> {
        if let Some(file) = &self.file {
            let config = Config::read(file, Some(self.role), above);
            return config.with_context(|| format!("cannot use {}", Escaped::path(file)));
        }
        match above.conflict(self.role) {
            Some((key, why)) => bail!(in_flag(key, why)),
            None => Ok(Config { role: self.role, settings: above, tables: Tables::default(), written: None }),
        }
    }
}

pub struct Config {
    pub role: ProcessRole,
    pub settings: ProcessSettings,
    pub tables: Tables,
    /// What its file says, if it has one.
    written: Option<BTreeMap<String, toml::Value>>,
}

impl Config {
    /// `above` overrides the file. Without a `reader`, the file says which role it is for.
    pub fn read(file: &Path, reader: Option<ProcessRole>, above: ProcessSettings) -> Result<Self> {
        Self::parse(&settings_file::text_of(file)?, file, reader, above)
    }

    fn parse(text: &str, file: &Path, reader: Option<ProcessRole>, above: ProcessSettings) -> Result<Self> {
        let document = Document::new(text, Quoting::Lines)?;
        let role = ProcessRole::of(&document, reader)?;
        let mut own: ProcessSettings = document.parse(&[])?;
        own.paths().for_each(|path| settings_file::anchor(path, file));
        let settings = above.over(own);
        if let Some((key, why)) = settings.conflict(role) {
            let written = document.top.keys().find(|written| written.get_ref() == key);
            let at = written.with_context(|| in_flag(key, why))?.span().start;
            return Err(document.mistake(at, &format!("`{key}` {why}")));
        }
        let mut tables = Tables::read(&document, &role.keys(), &settings.first_volume()?)?;
        tables.paths().for_each(|path| settings_file::anchor(path, file));
        let written = document.top.into_iter().map(|(key, value)| (key.into_inner(), value)).collect();
        Ok(Self { role, settings, tables, written: Some(written) })
    }

    pub fn is_from_file(&self) -> bool {
        self.written.is_some()
    }

    /// The keys that have changed in the file since the process started, and that take effect only at a restart.
    pub fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let value = |config: &Self, key: &str| config.written.as_ref()?.get(key).cloned();
        let differs = |key: &&str| !RELOADED.contains(key) && value(self, key) != value(running, key);
        self.role.keys().into_iter().filter(differs).collect()
    }
}

fn in_flag(key: &str, why: &str) -> String {
    let variable = variable_set_for(key).map(|variable| format!(", or {variable},"));
    format!("--{key}{} {why}", variable.unwrap_or_default())
}

/// The name of a flag's variable, if that is set and not empty: `--log-format` has `HELIXFS_LOG_FORMAT`.
pub fn variable_set_for(flag: &str) -> Option<String> {
    let name = format!("HELIXFS_{}", flag.to_uppercase().replace('-', "_"));
    std::env::var_os(&name).is_some_and(|value| !value.is_empty()).then_some(name)
}

#[cfg(test)]
mod tests;
