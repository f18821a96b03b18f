//! `sync`.

use std::future::pending;
use std::io::{self, BufWriter};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use helixfs_protocol::transfer::{
    Event, Failure, Options, Purpose, Remote, Report, Source, Target, transfer,
};
use helixfs_wire::{Difference, Error, Kind};
use ignore::gitignore::GitignoreBuilder;

use super::changes::Listing;
use super::signals::interrupted;
use super::{get, put};
use crate::cli::SyncOptions;
use crate::commands::Client;
use crate::place::{Operand, Place};
use crate::progress;

/// How long the fork of an atomic sync is left, if the command is killed.
const FORK_LIFE: Duration = Duration::from_secs(24 * 3600);

pub async fn run(given: SyncOptions) -> Result<()> {
    let mut excludes = GitignoreBuilder::new(".");
    for pattern in &given.exclude {
        excludes.add_line(None, pattern).context("--exclude")?;
    }
    let options = Options {
        deletes: given.delete,
        trusts_times: !given.checksum,
        keeps_owners: given.owners,
        is_dry_run: given.dry_run,
        goes_on: !given.atomic,
        excludes: Some(excludes.build()?),
        ..mirroring()
    };
    let (listing, progress) = (Listing::new(BufWriter::new(io::stdout()), given.json), progress::transfer());
    let listed = Mutex::new((listing, Ok(())));
    let report = |event| match (event, listed.lock()) {
        (Event::Changed(changed), Ok(mut listed)) if listed.1.is_ok() && (given.json || given.dry_run) => {
            listed.1 = listed.0.push(&Difference::at(&changed.path, changed.kind));
        }
        (event, _) => progress(event),
    };
    let (source, target) = (&given.source, &given.target);
    let is_atomic = given.atomic && !given.dry_run;
    let mut synced = sync(source, target, options.clone(), is_atomic, &report).await;
    let lacks_room = |error: &anyhow::Error| error.downcast_ref().is_some_and(Failure::is_for_lack_of_room);
    if given.delete && !is_atomic && synced.as_ref().is_err_and(lacks_room) {
        // Removals come in the order of their names, and those further on may make the room.
        let _ = sync(source, target, Options { only_deletes: true, ..options.clone() }, false, &report).await;
        synced = sync(source, target, options, false, &report).await;
    }
    let (listing, written) = listed.into_inner()?;
    let finished = written.and_then(|()| listing.finish());
    synced.with_context(|| format!("cannot sync {source} to {target}")).and(finished.map_err(Into::into))
}

pub fn mirroring() -> Options {
    Options { purpose: Purpose::Sync, is_of_contents: true, ..Options::default() }
}

pub async fn sync(
    source: &Operand,
    target: &Operand,
    options: Options,
    is_atomic: bool,
    report: Report<'_>,
) -> Result<()> {
    let place = match (source, target) {
        (Operand::Place(from), Operand::Place(to)) if from.contains(to) => {
            bail!("the target is in the source")
        }
        (Operand::Place(from), Operand::Place(to)) if options.deletes && to.contains(from) => {
            bail!("the source is in the target, and --delete would remove it")
        }
        (_, Operand::Place(place)) => place,
        (Operand::Local(_), _) => bail!("both are local; a place is NAME:/path, such as main:/"),
        _ if is_atomic => bail!("--atomic needs a place as the target"),
        (Operand::Place(place), Operand::Local(local)) => {
            let (_, tree, top) = Client::walk(place, options.source_walk(get::is_empty(local))).await?;
            get::check_target(top.attributes.kind, local)?;
            let target =
                Target::Local(if top.is_folder() { local.clone() } else { get::inside(place, local) });
            return Ok(transfer(Source::Remote(tree.into()), target, &options, report, interrupted()).await?);
        }
    };
    let open = async {
        Ok(match source {
            Operand::Local(local) => {
                (Source::Local(local.clone()), put::name_of(local)?, local.metadata()?.is_dir())
            }
            Operand::Place(place) => {
                let (_, tree, top) = Client::walk(place, options.source_walk(false)).await?;
                (Source::Remote(tree.into()), place.split().map(|(_, name)| name), top.is_folder())
            }
        })
    };
    let ((client, found), (source, name, is_folder)) = tokio::try_join!(Client::at(place), open)?;
    let target = place.destination(found.as_ref(), name.filter(|_| !is_folder), is_folder)?;
    let options = Options { is_new: found.is_none(), ..options };
    if !is_atomic || !is_folder {
        let synced =
            transfer(source, Target::Remote(client.remote(&target)), &options, report, pending()).await;
        return put::name_missing_folder(&client, place, synced).await;
    }
    let is_there = found.is_some_and(|node| node.attributes.kind == Kind::Directory);
    through_fork(&client, (source, &target, is_there), &options, report).await
}

/// A fork takes the changes, and then publishes them in one commit.
async fn through_fork(
    client: &Client,
    (source, target, is_there): (Source, &Place, bool),
    options: &Options,
    report: Report<'_>,
) -> Result<()> {
    let (forked, below) = match target.split().filter(|_| !is_there) {
        Some((above, name)) => (above, vec![name]),
        None => (target.clone(), Vec::new()),
    };
    let made = client.fork(&forked.path, "sync".parse()?, Some((SystemTime::now() + FORK_LIFE).into())).await;
    let token = made.context("--atomic works through a fork")?;
    let publish = async {
        let target = Target::Remote(Remote::new(&client.as_holder_of(token), &below));
        transfer(source, target, options, report, interrupted()).await.context("nothing was changed")?;
        match progress::during("committing", client.merge(token.grant)).await {
            Err(lost @ Error::Unreachable(_)) => Err(lost.into()),
            Err(Error::Conflict(_)) => {
                bail!("nothing was changed: someone else has changed the same files meanwhile; try again")
            }
            merged => merged.context("nothing was changed"),
        }
    };
    let published = publish.await;
    if published.is_err() {
        // Should this fail, the fork expires.
        let _ = client.revoke(token.grant).await;
    }
    published
}
