//! `mirror`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use helixfs_server::home::{KnownMirrors, Servers};
use helixfs_server::{amounts, endpoint};
use helixfs_wire::{
    ArbiterId, Error, Escaped, MirrorConfig, MirrorInfo, PlainName, ReplicationState, VolumeId, mirror_name,
    mirror_suffix, op,
};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::administrator;
use crate::cli::{CopyOptions, ListOf, MirrorCommand};
use crate::commands::Client;
use crate::commands::output::{self, Row};

const TELLING_TIME: Duration = Duration::from_secs(2);

pub async fn run(command: MirrorCommand) -> Result<()> {
    match command {
        MirrorCommand::Add { volume, to, lease, is_async, copy } => {
            let (owner, (address, server)) =
                (Client::named(&volume).await?, administrator::connect(Some(to)).await?);
            let name = add((&volume, &owner), &server, Some((lease, !is_async)), copy).await?;
            remark!(
                "The server at {address} is filling the mirror `{name}`. `helixfs mirror list {volume}` shows how far it is."
            );
            Ok(())
        }
        MirrorCommand::List(ListOf { volume, json }) => {
            let owner = Client::named(&volume).await?;
            let health = owner
                .ask(op::GetHealth { token: owner.token() })
                .await
                .with_context(|| volume.to_string())?;
            let rows = health.mirrors.iter().map(|mirror| row(mirror, &health.replication));
            output::table(&["MIRROR", "LAG", "STATE"], rows, json)
        }
        MirrorCommand::Remove { volume, mirror } => {
            let owner = Client::named(&volume).await?;
            let token = owner.token();
            let health = owner.ask(op::GetHealth { token }).await.with_context(|| volume.to_string())?;
            let is_known = health.mirrors.iter().any(|it| it.name == mirror);
            ensure!(is_known, "{volume} has no mirror `{mirror}`; `helixfs mirror list {volume}` lists them");
            let mut known = Servers::open()?.all()?.into_iter();
            let known = known.find(|(id, _)| mirror.as_str().ends_with(&mirror_suffix(*id)));
            let addresses = known.map(|(_, known)| known.addresses).unwrap_or_default();
            KnownMirrors::open()?.update(token.volume, |record| {
                record.dropped.push(mirror.to_string());
                record.servers.retain(|server| !addresses.contains(server));
            })?;
            let (removed, told) = tokio::join!(
                owner.ask(op::RemoveMirror { token, mirror: mirror.clone() }),
                timeout(TELLING_TIME, tell_dropped(addresses.first(), token.volume)),
            );
            removed.with_context(|| volume.to_string())?;
            remark!(
                "The mirror no longer serves. Its copy has the volume's keys until `helixfs volume remove --force` on its server."
            );
            let ReplicationState { arbiter, synchronous, .. } = health.replication;
            if arbiter == ArbiterId::None && synchronous.contains(&mirror) && !matches!(told, Ok(Ok(()))) {
                remark!(
                    "Its server could not be told, and may take it to be in sync until it restarts. Nobody must promote it."
                );
            }
            Ok(())
        }
    }
}

/// The primary may be cut off from a mirror that this user can reach.
async fn tell_dropped(address: Option<&String>, volume: VolumeId) -> Result<()> {
    let address = address.context("its server is not known")?.clone();
    let (_, server) = administrator::connect(Some(address)).await?;
    Ok(server.ask(op::NoteDropped { token: server.token(), volume }).await?)
}

pub async fn all(owner: &Client) -> Result<Vec<MirrorInfo>> {
    Ok(owner.ask(op::GetHealth { token: owner.token() }).await?.mirrors)
}

/// Returns what the server calls its copy. The terms are its lease, and whether it is synchronous. Without them, a
/// mirror that is there already stays as it is, and a new one is asynchronous.
pub async fn add(
    (volume, owner): (&PlainName, &Client),
    server: &Client,
    terms: Option<(Duration, bool)>,
    CopyOptions { name, from, refill }: CopyOptions,
) -> Result<PlainName> {
    const USUAL_LEASE: Duration = Duration::from_secs(10);
    let (token, address) = (owner.token(), server.address().unwrap_or_default());
    let failed = || format!("cannot copy {volume} to {address}");
    let known = named_for(owner, server).await.with_context(failed)?;
    let (is_new, mirror) =
        (known.is_none(), known.map_or_else(|| mirror_name(address, server.token().volume), Ok)?);
    if is_new || terms.is_some() {
        let (lease, is_synchronous) = terms.unwrap_or((USUAL_LEASE, false));
        owner
            .ask(op::AddMirror { token, mirror: mirror.clone(), lease, is_synchronous })
            .await
            .with_context(failed)?;
    }
    let primary = match from {
        Some(from) => from,
        None => as_seen_from(owner.address().unwrap_or_default(), address).await,
    };
    let config = MirrorConfig { owner: token, mirror: mirror.clone(), primary: Some(primary) };
    let name = name.unwrap_or(volume.clone());
    let request = op::HostMirror { token: server.token(), name: name.clone(), config, discards: refill };
    let hosted = server.ask(request).await;
    if hosted.is_err() && is_new {
        // If this fails too, the first error is still the one to report.
        let _ = owner.ask(op::RemoveMirror { token, mirror }).await;
    }
    let explained = hosted.map_err(|error| match error {
        Error::Exists => anyhow!("it has another volume `{name}`; remove that, or choose a name with --as"),
        Error::Unreachable(_) => anyhow!("{error}; --from says where that server reaches the volume"),
        error => error.into(),
    });
    explained.with_context(failed)?;
    KnownMirrors::open()?.update(token.volume, |record| {
        record.dropped.retain(|it| !it.ends_with(&mirror_suffix(server.token().volume)));
        let both = [owner.address(), server.address()].into_iter().flatten();
        record.servers.extend(both.filter(|_| terms.is_some()).map(String::from));
    })?;
    let held = server.volumes().await?.into_iter().find(|it| it.is_mirror && it.id == Some(token.volume));
    Ok(held.map_or(name, |it| it.name))
}

/// What a volume calls its mirror on a server.
pub async fn named_for(owner: &Client, server: &Client) -> Result<Option<PlainName>> {
    let suffix = mirror_suffix(server.token().volume);
    Ok(all(owner).await?.into_iter().map(|it| it.name).find(|name| name.as_str().ends_with(&suffix)))
}

/// A keyring has the servers of its own machine at a loopback address, which means something else on another.
async fn as_seen_from(primary: &str, server: &str) -> String {
    let outward = async {
        let own = primary.parse::<SocketAddr>().ok().filter(|own| own.ip().is_loopback())?;
        let server =
            tokio::net::lookup_host(server).await.ok()?.next().filter(|it| !it.ip().is_loopback())?;
        Some(SocketAddr::new(endpoint::own_address_towards(server).ok()?, own.port()).to_string())
    };
    outward.await.unwrap_or_else(|| primary.to_owned())
}

pub fn json(
    MirrorInfo { name, silence, is_serving, lag, problem }: &MirrorInfo,
    state: &ReplicationState,
) -> Value {
    let [lag, silence] = [*lag, Some(*silence)].map(|time| time.map(|time| time.as_millis() as u64));
    json!({
        "name": name,
        "serving": is_serving,
        "lag_ms": lag,
        "silent_ms": silence,
        "problem": problem,
        "synchronous": state.synchronous.contains(name),
        "in_sync": state.in_sync.contains(name),
    })
}

/// Its lag, and its state.
pub fn words(mirror: &MirrorInfo, state: &ReplicationState) -> [String; 2] {
    const SILENT: Duration = Duration::from_secs(2);
    let silence = humantime::format_duration(Duration::from_secs(mirror.silence.as_secs()));
    let condition = match (&mirror.problem, mirror.lag) {
        _ if mirror.silence > SILENT => format!("silent for {silence}"),
        (Some(problem), _) => Escaped(problem.as_bytes()).to_string(),
        (None, None) => "being filled".into(),
        (None, Some(_)) => if mirror.is_serving { "ok" } else { "catching up" }.into(),
    };
    let sync =
        amounts::sync_state(state.synchronous.contains(&mirror.name), state.in_sync.contains(&mirror.name));
    [
        mirror.lag.map_or("-".into(), |lag| format!("{:.1} s", lag.as_secs_f64())),
        format!("{condition}, {sync}"),
    ]
}

fn row(mirror: &MirrorInfo, state: &ReplicationState) -> Row {
    let cells = [mirror.name.to_string()].into_iter().chain(words(mirror, state)).collect();
    Row { json: json(mirror, state), cells }
}
