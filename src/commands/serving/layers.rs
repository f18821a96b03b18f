//! Turns the flags of a command that serves, and their environment variables, into settings.

use std::error::Error as _;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Command};
use helixfs_server::catalog::CatalogSource;
use helixfs_server::config::{Layers, ProcessRole, ProcessSettings, variable_set_for};
use helixfs_server::key_file;

use crate::cli::{GatewayOptions, ListenerOptions, NetagentOptions, ProcessOptions, ServeOptions};

pub trait Flags: Args {
    const ROLE: ProcessRole;

    /// Also returns the configuration file that the flags name.
    fn into_settings(self) -> Result<(ProcessSettings, Option<PathBuf>)>;

    fn into_layers(self) -> Result<Layers> {
        let (given, file) = self.into_settings()?;
        let (inherited, inherited_file) = from_environment::<Self>()?.into_settings()?;
        Ok(Layers { role: Self::ROLE, fixed: given.over(inherited), file: file.or(inherited_file) })
    }
}

/// The environment is parsed apart from the command line, so that `--help` shows none of its values, and so that
/// `--dial` overrides `HELIXFS_ACCEPT`. Variables are added one by one, since clap's errors name only the flag.
fn from_environment<F: Flags>() -> Result<F> {
    let flags = F::augment_args(Command::new("helixfs"));
    let (mut command, no_arguments) = (flags.clone(), ["helixfs"]);
    for flag in flags.get_arguments() {
        let Some(name) = flag.get_long().and_then(variable_set_for) else { continue };
        let is_secret =
            key_file::shows_secret(&std::env::var_os(&name).unwrap_or_default().to_string_lossy());
        ensure!(!is_secret, "{name} holds a token or a key, which no setting takes");
        command = command.mut_arg(flag.get_id(), |flag| flag.env(&name));
        command.clone().try_get_matches_from(no_arguments).map_err(|error| {
            let cause = error.source().map_or_else(|| error.kind().to_string(), ToString::to_string);
            anyhow!("cannot use {name}: {cause}")
        })?;
    }
    Ok(F::from_arg_matches(&command.try_get_matches_from(no_arguments)?)?)
}

impl ProcessOptions {
    fn beside(self, rest: ProcessSettings) -> Result<(ProcessSettings, Option<PathBuf>)> {
        let Self { config, http_names, log, log_format, catalog } = self;
        // Not left to clap, whose message would repeat a password in a URL.
        let catalog = CatalogSource::given(catalog.as_deref())?;
        Ok((ProcessSettings { catalog, http_names, log, log_format, ..rest }, config))
    }
}

impl From<ListenerOptions> for ProcessSettings {
    fn from(ListenerOptions { nfs, ninep, portmapper, http }: ListenerOptions) -> Self {
        Self { nfs, ninep, portmapper, http, ..Self::default() }
    }
}

impl Flags for ServeOptions {
    const ROLE: ProcessRole = ProcessRole::Server;

    fn into_settings(self) -> Result<(ProcessSettings, Option<PathBuf>)> {
        let Self { data, volume, scratch, standby, join, advertise, listen, lease, trust_gateway, .. } = self;
        let rest = ProcessSettings { trusted_gateways: trust_gateway, ..self.listeners.into() };
        self.process.beside(ProcessSettings {
            data,
            volume,
            scratch,
            standby,
            join,
            advertise,
            listen,
            lease,
            ..rest
        })
    }
}

impl Flags for GatewayOptions {
    const ROLE: ProcessRole = ProcessRole::Gateway;

    fn into_settings(self) -> Result<(ProcessSettings, Option<PathBuf>)> {
        let Self { process, join, key_file, lease, listeners } = self;
        process.beside(ProcessSettings { join, key_file, lease, ..listeners.into() })
    }
}

impl Flags for NetagentOptions {
    const ROLE: ProcessRole = ProcessRole::Netagent;

    fn into_settings(self) -> Result<(ProcessSettings, Option<PathBuf>)> {
        let Self { command: _, process, key_file, accept, dial, join, offer, listen, advertise, http } = self;
        let link = ProcessSettings { key_file, accept, dial, ..ProcessSettings::default() };
        process.beside(ProcessSettings { join, offer, listen, advertise, http, ..link })
    }
}
