//! The definition of the command line, and its parser.

mod backup;
mod commands;
pub mod manual;
mod options;
mod serving;
mod subcommands;

use std::process::ExitCode;

pub use backup::*;
use clap::FromArgMatches;
use clap::error::{ContextKind, ContextValue};
pub use commands::*;
use helixfs_wire::Sanitized;
pub use options::*;
pub use serving::*;
pub use subcommands::*;

/// A mistake or a call for help is printed, and gives the status to exit with.
pub fn read() -> Result<Cli, ExitCode> {
    let parsed = manual::command().try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches));
    parsed.map_err(|mut error| {
        // The error repeats arguments, which may be file names with control characters in them.
        let repeated = error.context().filter_map(|(kind, value)| match value {
            ContextValue::String(text) => Some((kind, ContextValue::String(Sanitized(text).to_string()))),
            _ => None,
        });
        Vec::from_iter(repeated).into_iter().for_each(|(kind, value)| drop(error.insert(kind, value)));
        if std::env::args_os().any(|argument| argument.to_string_lossy().contains(Sanitized::is_unsafe)) {
            error.remove(ContextKind::Suggested);
        }
        let _ = error.print();
        ExitCode::from(error.exit_code() as u8)
    })
}
