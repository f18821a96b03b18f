//! The command that runs under a lock.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result, anyhow, ensure};
use helixfs_protocol::Escaped;
use helixfs_protocol::client::Instance;
use rustix::process::{Pid, Signal};
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::OpenOptions;

const VARIABLE: &str = "HELIXFS_FILE";

/// Runs the command, and passes on signals and news. A command that has lost its lock is stopped.
pub async fn supervise(
    options: &OpenOptions,
    content: Option<&Path>,
    instance: &Instance,
    stop: &mut Stop,
) -> Result<ExitStatus> {
    // Through `run_bound`, as only unsafe code could do its work between fork and exec.
    let mut command = Command::new("/proc/self/exe");
    command.args(["run-bound", &std::process::id().to_string(), "--"]).args(&options.command);
    let command = command.env_remove(VARIABLE).envs(content.map(|path| (VARIABLE, path)));
    let (mut child, mut lost) = (command.spawn().context("cannot start the command")?, None);
    loop {
        let signal = tokio::select! {
            status = child.wait() => return lost.map_or(Ok(status?), Err),
            signal = stop.next() => signal,
            news = instance.wanted(), if lost.is_none() => match news {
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
    ensure!(rustix::process::getppid() == Pid::from_raw(parent), "the holder of the lock has ended");
    let error = std::process::Command::new(program).args(arguments).exec();
    remark!("helixfs: cannot run {}: {error}", Escaped(program.as_bytes()));
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}

/// The signals that would otherwise end this process, and leave its lock for a lease.
pub struct Stop(Vec<(Signal, tokio::signal::unix::Signal)>);

impl Stop {
    /// One that is ignored, as under nohup(1), stays so for this process and for the command.
    pub fn new() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        let heeded = [Signal::INT, Signal::TERM, Signal::HUP].into_iter();
        let heeded = heeded.filter(|number| ignored & 1 << (number.as_raw() - 1) == 0);
        let streams = heeded.map(|number| Ok((number, signal(SignalKind::from_raw(number.as_raw()))?)));
        streams.collect::<Result<_>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        std::future::poll_fn(|context| {
            let mut streams = self.0.iter_mut();
            let arrived =
                streams.find_map(|(number, stream)| stream.poll_recv(context).is_ready().then_some(*number));
            arrived.map_or(std::task::Poll::Pending, std::task::Poll::Ready)
        })
        .await
    }
}

/// As a shell reports it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}
