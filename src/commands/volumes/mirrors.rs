//! `mirror`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use helixfs_server::endpoint;
use helixfs_wire::{Error, Escaped, MirrorConfig, MirrorInfo, PlainName, op};
use serde_json::{Value, json};

use super::administrator;
use crate::cli::{CopyOptions, ListOf, MirrorCommand};
use crate::commands::Client;
use crate::commands::output::{self, Row};

pub async fn run(command: MirrorCommand) -> Result<()> {
    match command {
        MirrorCommand::Add { volume, to, lease, copy } => {
            let (owner, (address, server)) =
                (Client::named(&volume).await?, administrator::connect(Some(to)).await?);
            let name = add((&volume, &owner), &server, Some(lease), copy).await?;
            remark!(
                "The server at {address} is filling the mirror `{name}`. `helixfs mirror list {volume}` shows how far it is."
            );
            Ok(())
        }
        MirrorCommand::List(ListOf { volume, json }) => {
            let mirrors = all(&Client::named(&volume).await?).await.with_context(|| volume.to_string())?;
            output::table(&["MIRROR", "LAG", "STATE"], mirrors.into_iter().map(row), json)
        }
        MirrorCommand::Remove { volume, mirror } => {
            let owner = Client::named(&volume).await?;
            match owner.ask(op::RemoveMirror { token: owner.token(), mirror: mirror.clone() }).await {
                Err(Error::NotFound) => {
                    bail!("{volume} has no mirror `{mirror}`; `helixfs mirror list {volume}` lists them")
                }
                removed => removed.with_context(|| volume.to_string())?,
            }
            remark!(
                "The mirror no longer serves. Its copy has the volume's keys until `helixfs volume remove --force` on its server."
            );
            Ok(())
        }
    }
}

pub async fn all(owner: &Client) -> Result<Vec<MirrorInfo>> {
    Ok(owner.ask(op::GetHealth { token: owner.token() }).await?.mirrors)
}

/// Returns what the server calls its copy. Without a `lease`, a mirror that is there already stays as it is.
pub async fn add(
    (volume, owner): (&PlainName, &Client),
    server: &Client,
    lease: Option<Duration>,
    CopyOptions { name, from, refill }: CopyOptions,
) -> Result<PlainName> {
    const USUAL_LEASE: Duration = Duration::from_secs(10);
    let (token, address) = (owner.token(), server.address().unwrap_or_default());
    let failed = || format!("cannot copy {volume} to {address}");
    let known = named_for(owner, server).await.with_context(failed)?;
    let (is_new, mirror) = (known.is_none(), known.map_or_else(|| name_of(address, &suffix_of(server)), Ok)?);
    if is_new || lease.is_some() {
        let lease = lease.unwrap_or(USUAL_LEASE);
        owner.ask(op::AddMirror { token, mirror: mirror.clone(), lease }).await.with_context(failed)?;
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
    let held = server.volumes().await?.into_iter().find(|it| it.is_mirror && it.id == Some(token.volume));
    Ok(held.map_or(name, |it| it.name))
}

/// What a volume calls its mirror on a server.
pub async fn named_for(owner: &Client, server: &Client) -> Result<Option<PlainName>> {
    let suffix = suffix_of(server);
    Ok(all(owner).await?.into_iter().map(|it| it.name).find(|name| name.as_str().ends_with(&suffix)))
}

/// A mirror's name ends in its server's identity. If two servers shared a name, one could confirm a revocation that
/// the other has not seen.
fn suffix_of(server: &Client) -> String {
    format!("-{:.8}", server.token().volume.to_string())
}

fn name_of(address: &str, suffix: &str) -> Result<PlainName> {
    let plain =
        address.replace(['[', ']'], "").replace(|it: char| !it.is_ascii_alphanumeric() && it != '.', "-");
    Ok(format!("{:.100}{suffix}", plain.trim_start_matches(['-', '.'])).parse()?)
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

pub fn json(MirrorInfo { name, silence, is_serving, lag, problem }: &MirrorInfo) -> Value {
    let [lag, silence] = [*lag, Some(*silence)].map(|time| time.map(|time| time.as_millis() as u64));
    json!({"name": name, "serving": is_serving, "lag_ms": lag, "silent_ms": silence, "problem": problem})
}

/// Its lag, and its state.
pub fn words(mirror: &MirrorInfo) -> [String; 2] {
    const SILENT: Duration = Duration::from_secs(5);
    let silence = humantime::format_duration(Duration::from_secs(mirror.silence.as_secs()));
    let state = match (&mirror.problem, mirror.lag) {
        _ if mirror.silence > SILENT => format!("silent for {silence}"),
        (Some(problem), _) => Escaped(problem.as_bytes()).to_string(),
        (None, None) => "being filled".into(),
        (None, Some(_)) => if mirror.is_serving { "ok" } else { "catching up" }.into(),
    };
    [mirror.lag.map_or("-".into(), |lag| format!("{:.1} s", lag.as_secs_f64())), state]
}

fn row(mirror: MirrorInfo) -> Row {
    Row { json: json(&mirror), cells: [mirror.name.to_string()].into_iter().chain(words(&mirror)).collect() }
}
