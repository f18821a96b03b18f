//! Where settings come from: flags override the environment, which overrides the file.

use std::error::Error as _;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Command, FromArgMatches};
use helixfs_wire::Escaped;

use super::{Config, Role, Settings};
use crate::cli::{GatewayOptions, ListenerOptions, NetagentOptions, ProcessOptions, ServeOptions};
use crate::key_file;
use crate::logs::Format;

/// The flags of a command that serves.
pub trait Flags: Args + FromArgMatches {
    const ROLE: Role;

    /// With the file that they name.
    fn into_settings(self) -> Result<(Settings, Option<PathBuf>)>;
}

pub struct Layers {
    role: Role,
    /// The flags and the environment, which stay as they are for as long as the process runs.
    fixed: Settings,
    file: Option<PathBuf>,
}

impl Layers {
    pub fn of<F: Flags>(flags: F) -> Result<Self> {
        let ((given, file), (inherited, inherited_file)) =
            (flags.into_settings()?, from_environment::<F>()?.into_settings()?);
        Ok(Self { role: F::ROLE, fixed: given.over(inherited), file: file.or(inherited_file) })
    }

    pub fn log_format(&self) -> Option<Format> {
        self.fixed.log_format
    }

    pub fn load(&self) -> Result<Config> {
        self.load_below(self.fixed.clone())
    }

    /// A changed `volume` takes a restart, so it must not move the exports that name none.
    pub fn reload(&self, running: &Config) -> Result<Config> {
        self.load_below(Settings { volume: Some(running.settings.first_volume()?), ..self.fixed.clone() })
    }

    fn load_below(&self, above: Settings) -> Result<Config> {
        match &self.file {
            Some(file) => Config::read(file, Some(self.role), above)
                .with_context(|| format!("cannot use {}", Escaped::path(file))),
            None => Config::without_file(self.role, above),
        }
    }
}

/// Each flag has a variable: `--log-format` is `HELIXFS_LOG_FORMAT`. An empty one counts as unset.
fn from_environment<F: Flags>() -> Result<F> {
    let (command, mut arguments) =
        (F::augment_args(Command::new("helixfs").no_binary_name(true)), Vec::new());
    for flag in command.get_arguments().filter_map(|argument| argument.get_long()) {
        let name = format!("HELIXFS_{}", flag.to_uppercase().replace('-', "_"));
        let Some(value) = std::env::var_os(&name).filter(|value| !value.is_empty()) else { continue };
        ensure!(
            !key_file::shows_secret(&value.to_string_lossy()),
            "{name} holds a token or a key, which no setting takes"
        );
        let argument = OsString::from_iter([format!("--{flag}=").into(), value]);
        if let Err(error) = command.clone().try_get_matches_from([&argument]) {
            let cause = error.source().map_or_else(|| error.kind().to_string(), ToString::to_string);
            return Err(anyhow!("cannot use {name}: {cause}"));
        }
        arguments.push(argument);
    }
    Ok(F::from_arg_matches(&command.try_get_matches_from(arguments)?)?)
}

impl ProcessOptions {
    fn beside(self, rest: Settings) -> Result<(Settings, Option<PathBuf>)> {
        let (catalog, Self { config, log, log_format, .. }) = (self.catalog()?, self);
        Ok((Settings { catalog, log, log_format, ..rest }, config))
    }
}

impl From<ListenerOptions> for Settings {
    fn from(ListenerOptions { nfs, ninep, portmapper, http }: ListenerOptions) -> Self {
        Self { nfs, ninep, portmapper, http, ..Self::default() }
    }
}

impl Flags for ServeOptions {
    const ROLE: Role = Role::Server;

    fn into_settings(self) -> Result<(Settings, Option<PathBuf>)> {
        let Self { process, data, volume, scratch, join, advertise, listen, lease, trust_gateway, listeners } =
            self;
        let trusted_gateways = trust_gateway;
        process.beside(Settings {
            data,
            volume,
            scratch,
            join,
            advertise,
            listen,
            lease,
            trusted_gateways,
            ..listeners.into()
        })
    }
}

impl Flags for GatewayOptions {
    const ROLE: Role = Role::Gateway;

    fn into_settings(self) -> Result<(Settings, Option<PathBuf>)> {
        let Self { process, join, key_file, lease, listeners } = self;
        process.beside(Settings { join, key_file, lease, ..listeners.into() })
    }
}

impl Flags for NetagentOptions {
    const ROLE: Role = Role::Netagent;

    fn into_settings(self) -> Result<(Settings, Option<PathBuf>)> {
        let Self { command: _, process, key_file, accept, dial, join, offer, listen, advertise, http } = self;
        process.beside(Settings {
            key_file,
            accept,
            dial,
            join,
            offer,
            listen,
            advertise,
            http,
            ..Settings::default()
        })
    }
}
