//! `check`: starts a check, shows how far it is, and reports what it found.

mod target;

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use helixfs_server::amounts;
use helixfs_wire::{CheckOptions, CheckStage, CheckState, CheckSummary, Finding, PlainName};
use serde_json::{Value, json};
use target::Target;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::CheckArguments;
use crate::commands::output;
use crate::progress;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub async fn run(arguments: CheckArguments) -> Result<()> {
    let (name, target) = (&arguments.volume, Target::find(&arguments).await?);
    let options = CheckOptions {
        repair: arguments.repair,
        rate: arguments.rate.and_then(|rate| rate.0),
        accepts_loss: arguments.accept_loss,
    };
    let running =
        target.latest(0).await.with_context(|| format!("cannot check {name}"))?.map(|(state, _)| state);
    let running = running.filter(|state| !matches!(state.stage, CheckStage::Ended(_)));
    match &running {
        None if arguments.stop => bail!("no check of {name} is under way"),
        Some(_) if arguments.stop => return target.stop().await,
        Some(state) if options.repair && !state.options.repair => {
            bail!("a check of {name} is under way; wait for it, or end it with `helixfs check {name} --stop`")
        }
        Some(state) => remark!("Following the check that began at {}.", output::time(state.started, false)),
        None => target.start(name, options).await.with_context(|| format!("cannot check {name}"))?,
    }
    let ended = follow(&target, running.is_none()).await;
    let (state, summary) = ended.with_context(|| format!("the check of {name} did not finish"))?;
    let findings = all_findings(&target, &state).await?;
    let mut out = output::stdout();
    if arguments.json {
        let report = json!({
            "volume": name,
            "repair": state.options.repair,
            "read_bytes": state.read_bytes,
            "found": summary.findings,
            "standing": summary.standing,
            "findings": Vec::from_iter(findings.iter().map(finding_json)),
        });
        writeln!(out, "{report}")?;
    } else {
        findings.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
    }
    out.flush()?;
    if summary.findings > findings.len() as u64 {
        remark!("Those are the first {}. The server's log has all.", findings.len());
    }
    if let bytes @ 1.. = target.unread_bytes() {
        remark!(
            "The {} in its archive are not checked. Serve the volume to check those too.",
            amounts::size(bytes)
        );
    }
    conclude(name, &state, summary, options.accepts_loss)
}

/// An interrupt stops the check if it is this command's own.
async fn follow(target: &Target, is_own: bool) -> Result<(CheckState, CheckSummary)> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let bar = progress::staged();
    loop {
        let (state, _) =
            target.latest(u64::MAX).await?.context("its server has restarted; run the check again")?;
        bar.set_message(match &state.stage {
            CheckStage::Index => "reading the index",
            CheckStage::Blocks => "reading the data",
            CheckStage::Records => "comparing records",
            CheckStage::Repair => "repairing",
            CheckStage::Ended(outcome) => return Ok((state.clone(), outcome.clone()?)),
        });
        bar.set_length(state.total_bytes);
        bar.set_position(state.read_bytes);
        tokio::select! {
            () = tokio::time::sleep(POLL_INTERVAL) => continue,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        ensure!(is_own, "interrupted; the check itself goes on, and --stop ends it");
        target.stop().await?;
    }
}

async fn all_findings(target: &Target, of: &CheckState) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    loop {
        let latest = target.latest(findings.len() as u64).await?.filter(|(state, _)| state == of);
        let (_, page) =
            latest.context("another check has begun; the server's log has what this one found")?;
        if page.is_empty() {
            return Ok(findings);
        }
        findings.extend(page);
    }
}

fn conclude(name: &PlainName, state: &CheckState, summary: CheckSummary, accepts_loss: bool) -> Result<()> {
    let (read, problems) = (amounts::size(state.read_bytes), |count| output::counted(count, "problem"));
    match summary {
        CheckSummary { findings: 0, .. } => remark!("Read {read}. {name} is sound."),
        CheckSummary { findings, standing: 0 } => {
            remark!("Read {read}, and dealt with {}. {name} is sound now.", problems(findings));
        }
        CheckSummary { standing, .. } if accepts_loss => bail!("{name} still has {}", problems(standing)),
        CheckSummary { standing, .. } if state.options.repair => bail!(
            "{name} still has {}, and nothing was given up. If a backup has what is lost, bring it in reach and name it \
             in a [[backup]] of the server's configuration. Otherwise add --accept-loss",
            problems(standing)
        ),
        CheckSummary { standing, .. } => {
            bail!("{name} has {}; add --repair to repair what can be", problems(standing))
        }
    }
    Ok(())
}

pub fn finding_json(Finding { location, problem, remedy }: &Finding) -> Value {
    let fields =
        json!({"snapshot": location.snapshot, "fork": location.fork, "problem": problem, "remedy": remedy});
    output::with_path(fields, "path", &location.path)
}
