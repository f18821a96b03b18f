//! The `helixfs` binary: its command line and its commands.
#![warn(clippy::print_stderr, clippy::print_stdout, reason = "they panic on a closed pipe")]

#[macro_use]
extern crate helixfs_server;

mod cli;
mod commands;
mod place;
mod progress;

use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use cli::{Command, ConfigCommand};
use commands::serving::{self, Flags};
use helixfs_protocol::transfer::{Cause, Failure};
use helixfs_server::{key_file, logs, serve};

/// glibc's allocator maps and unmaps each megabyte-sized transfer buffer.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let error = match run() {
        Ok(code) => return code,
        Err(error) => error,
    };
    let local = match error.downcast_ref() {
        Some(Failure { cause: Cause::Local(local), .. }) => Some(local),
        _ => error.downcast_ref::<std::io::Error>(),
    };
    // Whoever read the output has stopped, as head(1) does, and wants no message.
    if local.is_none_or(|local| local.kind() != ErrorKind::BrokenPipe) {
        logs::report_fatal(&error);
    }
    ExitCode::FAILURE
}

fn run() -> Result<ExitCode> {
    // Checked before parsing, whose messages repeat the arguments.
    ensure!(
        !std::env::args_os().skip(1).any(|argument| key_file::shows_secret(&argument.to_string_lossy())),
        "a token must not be an argument, where other users can see it; give it on standard input, and a key in a file"
    );
    let command = match cli::read() {
        Ok(cli) => cli.command,
        Err(code) => return Ok(code),
    };
    match command {
        Command::Serve(options) => serve::run_server(options.into_layers()?)?,
        Command::Gateway(options) => serve::run_gateway(options.into_layers()?)?,
        Command::Netagent(options) => serving::netagent(options)?,
        Command::Config(ConfigCommand::Check { file }) => serving::config_check::check(file)?,
        Command::Keygen { file } => serving::keygen(&file)?,
        Command::Completions { shell } => cli::manual::print_completions(shell)?,
        Command::ManPages { folder } => cli::manual::write_man_pages(&folder)?,
        Command::AsRoot => commands::sharing::mount::answer_as_root()?,
        Command::RunBound { parent, command } => return commands::files::open::run_bound(parent, &command),
        Command::Client(command) => {
            // The worker renews leases while this thread waits for a pipe or a local disk.
            let runtime =
                tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
            let outcome = runtime.block_on(commands::run(command));
            runtime.block_on(helixfs_protocol::client::wait_for_sessions_to_end());
            runtime.shutdown_background();
            return outcome;
        }
    }
    Ok(ExitCode::SUCCESS)
}
