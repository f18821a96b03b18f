//! `open`: holds an instance while a command runs on a local copy of its content.

mod file;
mod folder;

use std::ffi::OsStr;
use std::fs::Permissions;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result, anyhow};
use helixfs_protocol::client::Instance;
use helixfs_protocol::{Escaped, Kind};
use rustix::process::{Pid, Signal};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};

use super::Client;
use crate::cli::OpenOptions;
use file::FileCopy;
use folder::FolderCopy;

const VARIABLE: &str = "HELIXFS_FILE";

enum LocalCopy {
    File(FileCopy),
    Folder(FolderCopy),
}

/// The exit status is the command's own.
pub async fn run(options: OpenOptions) -> Result<ExitCode> {
    let (place, mode) = (&options.place, options.mode);
    let program = options.command.first().context("name a command after `--`")?;
    let shown = Path::new(program).file_name().unwrap_or(program).to_string_lossy();
    let note = format!("{shown}, process {} on {}", std::process::id(), crate::typed::this_machine());
    let client = Client::of(place)
        .await?
        .map(|client| client.with_note(&note).with_patience(options.wait.unwrap_or_default()));
    let mut stop = Stop::new()?;
    let scratch =
        tempfile::Builder::new().prefix("helixfs-").permissions(Permissions::from_mode(0o700)).tempdir();
    let scratch = scratch.context("cannot make a folder for the local copy; set TMPDIR")?;
    let local = scratch.path().join(
        place.split().map_or("content".into(), |(_, name)| OsStr::from_bytes(name.as_bytes()).to_owned()),
    );

    let prepare = async {
        let object = client.get(place).await?.handle;
        let instance = client
            .open_object(object, mode)
            .await
            .with_context(|| format!("cannot open {place} in mode {mode}"))?;
        let copy = match instance.version().attributes.kind {
            _ if options.lock_only => Ok(None),
            Kind::Directory => {
                FolderCopy::fetch(&client, &instance, &local).await.map(|copy| Some(LocalCopy::Folder(copy)))
            }
            _ => FileCopy::fetch(&client, &instance, &local).await.map(|copy| Some(LocalCopy::File(copy))),
        };
        anyhow::Ok((copy.with_context(|| format!("cannot fetch {place}"))?, instance))
    };
    let (copy, instance) = tokio::select! {
        prepared = prepare => prepared?,
        signal = stop.next() => return Ok(exit_code(ExitStatus::from_raw(signal.as_raw()))),
    };

    let mut command = Command::new(program);
    command.args(&options.command[1..]).env_remove(VARIABLE).envs(copy.as_ref().map(|_| (VARIABLE, &local)));
    let child = command.spawn().with_context(|| format!("cannot run {}", Escaped(program.as_bytes())))?;
    let status = supervise(child, &instance, &mut stop, &options).await;

    let Some(copy) = copy.filter(|_| mode.commits() && status.as_ref().is_ok_and(ExitStatus::success)) else {
        let status = status?;
        instance.close().await.with_context(|| format!("lost the lock on {place}"))?;
        return Ok(exit_code(status));
    };
    let commit = async {
        let has_changed = match copy {
            LocalCopy::File(copy) => copy.store(&instance, &local).await?,
            LocalCopy::Folder(copy) => copy.store(&client, &instance, &local).await?,
        };
        anyhow::Ok(if has_changed { instance.commit().await.map(drop) } else { instance.close().await }?)
    };
    let outcome = tokio::select! {
        committed = commit => committed,
        _ = stop.next() => Err(anyhow!("interrupted, perhaps too late to stop it")),
    };
    outcome.map(|()| ExitCode::SUCCESS).map_err(|error| {
        let kept = local
            .exists()
            .then(|| scratch.keep())
            .map(|_| format!("; the result is kept in {}", local.display()));
        anyhow!("cannot commit {place}: {error:#}{}", kept.unwrap_or_default())
    })
}

/// Waits for the command, and passes on signals and news. A command that has lost its lock is stopped.
async fn supervise(
    mut child: Child,
    instance: &Instance,
    stop: &mut Stop,
    options: &OpenOptions,
) -> Result<ExitStatus> {
    let mut lost = None;
    loop {
        let signal = tokio::select! {
            status = child.wait() => return lost.map_or(Ok(status?), Err),
            signal = stop.next() => signal,
            news = instance.wanted(), if lost.is_none() => match news {
                Ok(waiter) => {
                    eprintln!("helixfs: {} is {waiter}", options.place);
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

/// The signals that would otherwise end this process, and leave its lock for a lease.
struct Stop([(Signal, tokio::signal::unix::Signal); 3]);

impl Stop {
    fn new() -> Result<Self> {
        let listen =
            |number: Signal| signal(SignalKind::from_raw(number.as_raw())).map(|stream| (number, stream));
        Ok(Self([listen(Signal::INT)?, listen(Signal::TERM)?, listen(Signal::HUP)?]))
    }

    async fn next(&mut self) -> Signal {
        let arrivals =
            self.0.iter_mut().map(|(number, stream)| Box::pin(async { (stream.recv().await, *number).1 }));
        futures_util::future::select_all(arrivals).await.0
    }
}

/// As a shell reports it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}
