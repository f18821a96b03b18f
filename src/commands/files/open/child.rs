//! The command that runs under a lock.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result, anyhow, ensure};
use helixfs_protocol::client::Instance;
use helixfs_wire::Escaped;
use rustix::process::{Pid, Signal};
use tokio::process::Command;

use crate::cli::OpenOptions;
use crate::commands::files::signals::Stop;

const VARIABLE: &str = "HELIXFS_FILE";

/// Runs the command, passes on signals, and reports who waits for the lock. A command that has lost its lock is stopped.
pub async fn supervise(
    options: &OpenOptions,
    content: Option<&Path>,
    instance: &Instance,
    stop: &mut Stop,
) -> Result<ExitStatus> {
    // The command starts through `run_bound`, since setting its death signal after fork would take unsafe code.
    let mut command = Command::new("/proc/self/exe");
    command.args(["run-bound", &std::process::id().to_string(), "--"]).args(&options.command);
    let command = command.env_remove(VARIABLE).envs(content.map(|path| (VARIABLE, path)));
    let (mut child, mut lost) = (command.spawn().context("cannot start the command")?, None);
    loop {
        let signal = tokio::select! {
            status = child.wait() => return lost.map_or(Ok(status?), Err),
            signal = stop.next() => signal,
            waiter = instance.wanted(), if lost.is_none() => match waiter {
                Ok(waiter) => {
                    remark!("helixfs: {} is {waiter}", options.place);
                    if options.give_way { Signal::TERM } else { continue }
                }
                Err(cause) => {
                    lost = Some(anyhow!("lost the lock on {}: {cause}", options.place));
                    Signal::TERM
                }
            },
        };
        if let Some(process) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            // It fails only if the command has just ended.
            let _ = rustix::process::kill_process(process, signal);
        }
    }
}

/// Becomes a command that gets SIGTERM when `parent`, which holds its lock, is killed. If it cannot,
/// the status is the one that a shell would give.
pub fn run_bound(parent: i32, command: &[OsString]) -> Result<ExitCode> {
    let (program, arguments) = command.split_first().context("name a command after `--`")?;
    rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?;
    ensure!(
        rustix::process::getppid() == Pid::from_raw(parent),
        "the `helixfs open` that held the lock has ended"
    );
    let error = std::process::Command::new(program).args(arguments).exec();
    remark!("helixfs: cannot run {}: {error}", Escaped(program.as_bytes()));
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}

/// The exit status as a shell reports it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}
