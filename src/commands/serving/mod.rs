//! The commands that run a process that serves, or that prepare its files.

pub mod config_check;
mod layers;

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use helixfs_server::key_file::{self, KeyKind};
use helixfs_server::serve;
use helixfs_wire::KeyPair;
pub use layers::Flags;

use crate::cli::{NetagentCommand, NetagentOptions};

pub fn keygen(file: &Path) -> Result<()> {
    let key = KeyPair::from_seed(&key_file::read_or_make(file, KeyKind::Gateway)?)?;
    Ok(writeln!(std::io::stdout(), "{}", key.id())?)
}

pub fn netagent(options: NetagentOptions) -> Result<()> {
    let Some(NetagentCommand::Keygen { file }) = &options.command else {
        return serve::run_netagent(options.into_layers()?);
    };
    match file {
        Some(file) => key_file::read_or_make(file, KeyKind::Link).map(drop),
        None => key_file::print_new(KeyKind::Link),
    }
}
