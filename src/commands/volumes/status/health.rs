//! The damage that a volume knows of, and the state of its archive and its mirrors.

use std::io::Write;

use helixfs_server::amounts;
use helixfs_wire::{ArbiterId, ArchiveState, BackupState, Escaped, Health, PlainName};
use serde_json::{Value, json};

use crate::commands::output;
use crate::commands::volumes::{check, mirrors};

pub fn summary(health: &Health) -> Option<String> {
    let is_damaged = health.findings.iter().any(|finding| finding.remedy.is_none());
    let has_repaired = !health.findings.is_empty() || health.repaired_pages > 0;
    let is_in_sync = |mirror| health.replication.in_sync.contains(mirror);
    let states = [
        (health.alarm.is_some(), "ALARM"),
        (is_damaged || health.missing_objects > 0, "damaged"),
        (health.full.is_some(), "disk full"),
        (health.backups.iter().any(|backups| backups.problem.is_some()), "not backed up"),
        (health.archive.as_ref().is_some_and(|archive| archive.failure.is_some()), "archive out of reach"),
        (health.mirrors.iter().any(|mirror| !mirror.is_serving), "ok, but a mirror is not serving"),
        (!health.replication.synchronous.iter().all(is_in_sync), "ok, but a mirror is out of sync"),
        (has_repaired, "ok, after repair"),
    ];
    states.into_iter().find(|(holds, _)| *holds).map(|(_, state)| state.into())
}

pub fn json(
    Health {
        findings,
        has_more,
        repaired_pages,
        alarm,
        archive,
        mirrors,
        missing_objects,
        backups,
        full,
        replication,
    }: &Health,
) -> Value {
    let findings = Vec::from_iter(findings.iter().map(check::finding_json));
    let mirrors = Vec::from_iter(mirrors.iter().map(|mirror| mirrors::json(mirror, replication)));
    json!({
        "alarm": alarm,
        "findings": findings,
        "has_more": has_more,
        "mended_pages": repaired_pages,
        "full": full,
        "archive": archive,
        "missing_objects": missing_objects,
        "mirrors": mirrors,
        "term": replication.term,
        "in_sync": replication.in_sync,
        "backups": Vec::from_iter(backups.iter().map(|BackupState { to, latest, problem }| {
            json!({"to": to, "latest": latest.map(|time| output::time(time, false)), "problem": problem})
        })),
    })
}

pub fn lines(name: &PlainName, health: &Health) -> Vec<String> {
    let Health {
        findings,
        has_more,
        repaired_pages,
        alarm,
        archive,
        mirrors,
        missing_objects,
        backups,
        full,
        replication,
    } = health;
    let mut lines = Vec::from_iter(alarm.iter().map(|alarm| format!("ALARM: {}", Escaped(alarm.as_bytes()))));
    lines.extend(full.map(amounts::fullness));
    lines.extend(findings.iter().map(ToString::to_string));
    lines.extend(has_more.then(|| format!("there is more, which `helixfs check {name}` lists")));
    let pages = output::counted(*repaired_pages, "page");
    lines.extend((*repaired_pages > 0).then(|| format!("repaired {pages} of the index from the other copy")));
    if let Some(ArchiveState { folder, limit_bytes, local_bytes, archived_bytes, failure }) = archive.clone()
    {
        let [limit, local, archived] = [limit_bytes, local_bytes, archived_bytes].map(amounts::size);
        let archived = format!("{archived} in the archive's folder {}", Escaped(folder.as_bytes()));
        lines.push(format!("{archived}, and {local} of {limit} on the disk: {}", output::state(failure)));
    }
    let missing = output::counted(*missing_objects, "object");
    lines.extend(
        (*missing_objects > 0).then(|| format!("the archive lacks {missing}; see `helixfs check {name}`")),
    );
    for BackupState { to, latest, problem } in backups {
        let (to, latest) = (Escaped(to.as_bytes()), output::time_or_never(*latest));
        lines.push(format!("backed up to {to}, last {latest}: {}", output::state(problem.clone())));
    }
    let failover =
        if replication.arbiter == ArbiterId::None { "by `helixfs volume promote`" } else { "through etcd" };
    lines.extend(
        (!mirrors.is_empty()).then(|| format!("primary in term {}, failover {failover}", replication.term)),
    );
    for mirror in mirrors {
        let [lag, state] = mirrors::words(mirror, replication);
        lines.push(format!("mirror {}, lag {lag}: {state}", mirror.name));
    }
    lines.into_iter().map(|line| format!("{name}: {line}")).collect()
}

/// Prints the lines below the tables. JSON has their content in each row.
pub fn show(lines: &[String], json: bool) -> anyhow::Result<()> {
    if !json && !lines.is_empty() {
        writeln!(std::io::stdout(), "\n{}", lines.join("\n"))?;
    }
    Ok(())
}
