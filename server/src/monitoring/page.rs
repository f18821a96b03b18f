//! The status page. The server draws all of it, plots too, and its script only fetches it again. So one template
//! escapes all text, and there is no JSON route to keep stable.

use std::collections::BTreeMap;
use std::time::Duration;

use helixfs_net::meters::{self, Protocol, User};
use helixfs_volumes::{Condition, Statistics, VolumeStatistics};
use helixfs_wire::{Quota, Timestamp, Usage, VolumeId};
use maud::{DOCTYPE, Markup, html};

use super::monitor::{Monitor, words};
use super::neighbours::Answers;
use super::plots;
use crate::address;
use crate::amounts::{gauges_or, size, sync_state};

/// The most rows of a table.
const ROWS: usize = 512;
/// The most problems that are named at the top.
const PROBLEMS: usize = 5;

type Users = BTreeMap<User, usize>;

/// Each variant is a class of the style sheet, and holds the words to show.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Good(&'static str),
    Poor(&'static str),
    Bad(&'static str),
    Neutral(&'static str),
}

/// A volume here or on another server.
struct Row<'a> {
    name: &'a str,
    id: Option<VolumeId>,
    server: &'a str,
    state: State,
    space: Option<(Usage, Quota)>,
    figures: Option<&'a VolumeStatistics>,
}

pub async fn render(monitor: &Monitor) -> String {
    let (own, neighbours, mut users) =
        (monitor.volumes().await, monitor.neighbours.latest(), meters::users());
    users.retain(|user, _| Some(user.volume) != monitor.identity);
    let mut rows =
        Vec::from_iter(own.iter().map(|(statistics, figures)| own_row(statistics, figures.as_ref())));
    rows.extend(neighbours.as_deref().into_iter().flat_map(remote_rows));
    let silent = neighbours.iter().flat_map(|it| &it.probes.servers).filter(|server| server.error.is_some());
    let mut problems = monitor.problems();
    let is_healthy = problems.is_empty();
    if is_healthy {
        problems.extend(silent.map(|server| format!("{} does not answer", server.address)));
        problems.extend(rows.iter().filter_map(|row| match row.state {
            State::Poor(words) | State::Bad(words) => Some(format!("{}: {words}", row.name)),
            _ => None,
        }));
    }
    let overall = match &problems[..] {
        [] => State::Good("Healthy"),
        _ if is_healthy => State::Poor("Needs a look"),
        _ => State::Bad("Not healthy"),
    };
    let title = format!("helixfs {} on {}", monitor.role().name(), address::this_machine());
    let uptime = Duration::from_secs(monitor.started.elapsed().unwrap_or_default().as_secs());
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="page.css";
                script type="module" src="page.js" {}
            }
            body {
                p #lost role="alert" hidden { "The process does not answer. This is how it last was." }
                main {
                    header {
                        h1 { (title) }
                        (overall.render())
                        p { "Version " (env!("CARGO_PKG_VERSION")) ", up for " (humantime::format_duration(uptime)) }
                    }
                    @if !problems.is_empty() {
                        p.advice {
                            @for problem in problems.iter().take(PROBLEMS) { b { (problem) ". " } }
                            "The log and " code { "helixfs status" } " have the details."
                        }
                    }
                    (plots::render(&monitor.history.samples()))
                    section #volumes { (volumes(&rows, &users)) }
                    section #space { (space(&rows)) }
                    section #mounts { (mounts(&rows, &users)) }
                    section #servers { (servers(monitor, own.len(), neighbours.as_deref())) }
                }
                footer { a href="metrics" { "metrics" } " · " a href="healthz" { "healthz" } }
            }
        }
    };
    page.into_string()
}

impl State {
    fn render(self) -> Markup {
        let (class, words) = match self {
            Self::Good(words) => ("good", words),
            Self::Poor(words) => ("poor", words),
            Self::Bad(words) => ("bad", words),
            Self::Neutral(words) => ("neutral", words),
        };
        html! { span.state.(class) { (words) } }
    }
}

fn own_row<'a>(statistics: &'a Statistics, figures: Option<&'a VolumeStatistics>) -> Row<'a> {
    let state = match (statistics.condition, figures) {
        (Condition::Moved, _) => State::Neutral(words(Condition::Moved)),
        (Condition::Serving, None) => State::Poor("reports no statistics"),
        (Condition::Serving, Some(figures)) => worst_state(figures, statistics.is_mirror),
        (condition, _) => State::Bad(words(condition)),
    };
    let server = match (statistics.is_mirror, statistics.is_in_sync) {
        (true, true) => "here, as a mirror in sync",
        (true, false) => "here, as a mirror",
        (false, _) => "here",
    };
    let space = figures.map(|it| (it.usage, it.quota));
    Row { name: statistics.name.as_str(), id: statistics.id, server, state, space, figures }
}

/// The worst that can be said of a volume that serves.
fn worst_state(figures: &VolumeStatistics, is_mirror: bool) -> State {
    let is_archive_down = figures.archive.as_ref().is_some_and(|archive| !archive.is_in_reach);
    let states = [
        (figures.has_alarm, State::Bad("alarm")),
        (figures.damaged > 0, State::Bad("damaged")),
        (figures.free_bytes == 0 && !is_mirror, State::Bad("disk full")),
        (is_archive_down, State::Poor("archive out of reach")),
        (figures.mirrors.iter().any(|mirror| !mirror.is_serving), State::Poor("a mirror is not serving")),
        (
            figures.mirrors.iter().any(|it| it.is_synchronous && !it.is_in_sync),
            State::Poor("a mirror is out of sync"),
        ),
        (figures.in_doubt > 0, State::Poor("a commit is in doubt")),
    ];
    states.into_iter().find_map(|(holds, state)| holds.then_some(state)).unwrap_or(State::Good("ok"))
}

fn remote_rows(answers: &Answers) -> impl Iterator<Item = Row<'_>> {
    answers.probes.servers.iter().enumerate().flat_map(move |(index, server)| {
        server.volumes.iter().flatten().map(move |(name, id)| {
            let state = match answers.volumes.get(&(index, *id)) {
                Some(true) => State::Good("ok"),
                None if server.error.is_none() => State::Neutral("not asked"),
                _ => State::Bad("does not serve"),
            };
            let space = server.space.get(id).copied();
            Row { name: name.as_str(), id: Some(*id), server: &server.address, state, space, figures: None }
        })
    })
}

/// `left_out` counts those that are not among the rows.
fn table(
    title: &str,
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = Markup>,
    left_out: usize,
) -> Markup {
    let left_out = left_out + rows.len().saturating_sub(ROWS);
    html! {
        h2 { (title) }
        @if rows.len() == 0 { p.none { "None" } } @else {
            div.scrolls { table {
                thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
                tbody { @for row in rows.take(ROWS) { tr { (row) } } }
            } }
        }
        @if left_out > 0 { p.none { "and " (left_out) " more" } }
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("–".into(), |value| value.to_string())
}

fn volumes(rows: &[Row<'_>], users: &Users) -> Markup {
    let mut mounts = BTreeMap::<_, usize>::new();
    for (user, count) in users.iter().filter(|(user, _)| user.protocol != Protocol::Native) {
        *mounts.entry(Some(user.volume)).or_default() += count;
    }
    let render = |Row { name, id, server, state, space, figures }: &Row<'_>| {
        let [bytes, objects] = gauges_or("–", *space);
        let used = space.map_or(0, |(usage, _)| usage.bytes);
        let on_disk = figures.map(|figures| used.saturating_add(figures.free_bytes));
        let room = [space.and_then(|(_, quota)| quota.bytes), on_disk].into_iter().flatten().min();
        let lags = figures.iter().flat_map(|figures| &figures.mirrors).map(|mirror| {
            let sync = sync_state(mirror.is_synchronous, mirror.is_in_sync);
            match mirror.lag {
                Some(lag) => format!("{}, {sync}, {:.1} s behind", mirror.name, lag.as_secs_f64()),
                None => format!("{}, no copy", mirror.name),
            }
        });
        html! {
            th scope="row" { (name) }
            td { (server) }
            td { (state.render()) }
            td { @if let Some(room) = room { meter value=(used) max=(room) high=(room / 10 * 9) optimum="0" {} } (bytes) }
            td { (or_dash(figures.map(|figures| size(figures.free_bytes)))) }
            td { (objects) }
            td { (mounts.get(id).unwrap_or(&0)) }
            td { (or_dash(figures.map(|figures| figures.instances + figures.byte_locks))) }
            td { (or_dash(figures.map(|figures| figures.term))) }
            td { (or_dash(lags.reduce(|all, next| all + "; " + &next))) }
        }
    };
    let headings =
        ["Name", "Server", "Health", "Used", "Disk free", "Objects", "Mounts", "Locks", "Term", "Mirrors"];
    table("Volumes", &headings, rows.iter().map(render), 0)
}

fn space(rows: &[Row<'_>]) -> Markup {
    let render = |(name, VolumeStatistics { disk, last_backup, .. }): (&str, &VolumeStatistics)| {
        let time = |time: Timestamp| time.to_system_time().map(humantime::format_rfc3339_seconds);
        html! {
            th scope="row" { (name) }
            td { (size(disk.stored)) }
            td { (or_dash(disk.retained.map(size))) }
            td { (disk.snapshots) }
            td { (disk.forks) }
            td { (last_backup.map_or("not scheduled".into(), |last| last.and_then(time).map_or("never".into(), |it| it.to_string()))) }
        }
    };
    let own = Vec::from_iter(rows.iter().filter_map(|row| Some((row.name, row.figures?))));
    let headings = ["Volume", "On disk", "Only in snapshots and forks", "Snapshots", "Forks", "Last backup"];
    html! { @if !own.is_empty() { (table("Space and history", &headings, own.into_iter().map(render), 0)) } }
}

fn mounts(rows: &[Row<'_>], users: &Users) -> Markup {
    let names = BTreeMap::from_iter(rows.iter().rev().filter_map(|row| Some((row.id?, row.name))));
    let render = |(User { volume, protocol, address }, connections): (&User, &usize)| {
        html! {
            th scope="row" { @if let Some(name) = names.get(volume) { (name) } @else { code { (volume) } } }
            td { (address.map_or("a Unix socket".into(), |address| address.to_string())) }
            td { (["NFSv3", "NFSv4", "9P", "a gateway, mirror or command"][*protocol as usize]) }
            td { (connections) }
        }
    };
    table("Mounts and clients", &["Volume", "From", "Through", "Connections"], users.iter().map(render), 0)
}

fn servers(monitor: &Monitor, own_volumes: usize, answers: Option<&Answers>) -> Markup {
    let row = |name: &str, identity: String, volumes: String, round_trip: String, state: State| {
        html! { th scope="row" { (name) } td { code { (identity) } } td { (volumes) } td { (round_trip) } td { (state.render()) } }
    };
    let answered =
        |has_failed: bool| if has_failed { State::Bad("does not answer") } else { State::Good("ok") };
    let (own, dash) = (format!("this {}", monitor.role().name()), || or_dash(None::<u8>));
    let own_state = if monitor.problems().is_empty() { State::Good("ok") } else { State::Bad("not healthy") };
    let mut rows = vec![row(&own, or_dash(monitor.identity), own_volumes.to_string(), dash(), own_state)];
    for server in answers.iter().flat_map(|answers| &answers.probes.servers) {
        let (volumes, state) =
            (or_dash(server.volumes.as_ref().map(Vec::len)), answered(server.error.is_some()));
        rows.push(row(&server.address, or_dash(server.identity), volumes, or_dash(server.round_trip), state));
    }
    if let Some((etcd, failure)) = answers.and_then(|answers| answers.probes.etcd.as_ref()) {
        rows.push(row(etcd, "etcd".into(), dash(), dash(), answered(failure.is_some())));
    }
    let left_out = answers.map_or(0, |answers| answers.probes.left_out);
    html! {
        (table("Servers", &["Address", "Identity", "Volumes", "Round trip", "Health"], rows.into_iter(), left_out))
        @if answers.is_none() && monitor.neighbours.has_any() { p.none { "Asking the others…" } }
    }
}
