//! `cp`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::FutureExt;
use helixfs_net::Binding;
use helixfs_protocol::transfer::{Event, Options, Source, Target, transfer};
use helixfs_wire::op::{self, CopyOptions, Durability, Expect};
use helixfs_wire::{Error, Kind, Name, Node};

use super::signals::interrupted;
use super::{get, put};
use crate::commands::Client;
use crate::place::{Operand, Place};
use crate::progress;

pub async fn copy(sources: &[Operand], target: &Operand, keeps_owners: bool) -> Result<()> {
    if let (Operand::Local(local), [_, _, ..]) = (target, sources) {
        ensure!(local.is_dir(), "{target}: several things can be copied only into a folder that exists");
    }
    put::require_distinct(sources.iter().map(|source| match source {
        Operand::Local(local) => put::name_of(local),
        Operand::Place(place) => Ok(place.split().map(|(_, name)| name)),
    }))?;
    for source in sources {
        match (source, target) {
            (Operand::Local(_), Operand::Local(_)) => {
                bail!("{source} and {target} are both local; a place is NAME:/path, such as main:/")
            }
            (Operand::Place(place), Operand::Local(local)) => get::get(place, local, keeps_owners).await?,
            (source, Operand::Place(place)) => {
                let (to, found) = Client::at(place).await?;
                put::require_folder_for(sources.len(), place, found.as_ref())?;
                match source {
                    Operand::Local(local) => put::put_all(&[local], place, keeps_owners).await?,
                    Operand::Place(source) => {
                        between_places(source, (&to, place, found), keeps_owners).await?
                    }
                }
            }
        }
    }
    Ok(())
}

/// A new folder is filled under a hidden name, if the share allows the rename that follows.
async fn between_places(
    source: &Place,
    (to, place, found): (&Client, &Place, Option<Node>),
    keeps_owners: bool,
) -> Result<()> {
    let (from, top) = Client::at(source).await?;
    let top = top.ok_or(Error::NotFound).with_context(|| source.to_string())?;
    let (name, is_folder) = (source.split().map(|(_, name)| name), top.attributes.kind == Kind::Directory);
    let copy = async {
        let (options, target) = (
            CopyOptions { keeps_owners, is_of_contents: name.is_none() },
            place.destination(found.as_ref(), name, is_folder)?,
        );
        let old = if target.path == place.path { found } else { to.find(&target).await? };
        let is_same = |old: Node| {
            (old.handle.volume, old.attributes.inode, old.attributes.filesystem)
                == (top.handle.volume, top.attributes.inode, top.attributes.filesystem)
        };
        ensure!(!is_folder || !old.is_some_and(is_same), "they are the same folder");
        let Some((above, name)) = target.split().filter(|_| is_folder && old.is_none()) else {
            return fill((&from, source), (to, &target), options, old.is_none()).await;
        };
        let folder = to.get(&above).await?.handle;
        if !to.ask(op::CheckAccess { object: folder }).await?.0.remove_entries {
            return fill((&from, source), (to, &target), options, true).await;
        }
        let hidden = Name::new(format!(".helixfs-{:016x}", u64::from_le_bytes(helixfs_wire::random()?)))?;
        let staged = above.join(std::slice::from_ref(&hidden));
        let publish = async {
            fill((&from, source), (to, &staged), options, true).await?;
            let (expect, durability) = (Expect::Directory, Durability::Stable);
            let rename = op::Rename {
                from: folder,
                from_name: hidden.clone(),
                to: folder,
                to_name: name,
                expect,
                durability,
            };
            anyhow::Ok(to.ask(rename).await.map(drop)?)
        };
        let published = publish.await;
        if published.is_err() && !remove_if_there(to, &staged).await {
            remark!("helixfs: a partial copy is left under the name {hidden}");
        }
        published
    };
    copy.await.with_context(|| format!("cannot copy {source} to {place}"))
}

/// Says whether it is gone. A rename may have taken effect though its answer was lost.
async fn remove_if_there(client: &Client, place: &Place) -> bool {
    let (remote, report) = (client.remote(place), progress::transfer());
    tokio::select! {
        biased;
        () = interrupted() => false,
        removed = remote.remove(&report) => removed.err().is_none_or(|failure| failure.is(|error| *error == Error::NotFound)),
    }
}

async fn fill(
    (from, source): (&Client, &Place),
    (to, target): (&Client, &Place),
    options: CopyOptions,
    is_new: bool,
) -> Result<()> {
    let report = progress::transfer();
    if from.token().volume != to.token().volume {
        let CopyOptions { keeps_owners, is_of_contents } = options;
        let options = Options { keeps_owners, is_of_contents, is_new, ..Options::default() };
        let tree = from.remote(source).walk(options.source_walk(is_new)).await?;
        let (source, target) = (Source::Remote(tree.into()), Target::Remote(to.remote(target)));
        return Ok(transfer(source, target, &options, &report, interrupted()).await?);
    }
    let open = Binding::next_open();
    let request = op::CopyTree {
        open,
        from: (from.token(), source.path.clone()),
        to: (to.token(), target.path.clone()),
        options,
    };
    tokio::select! {
            biased;
            warnings = progress::during("copying", to.ask(request)) => { warnings?.into_iter().map(Event::Warning).for_each(report);
    Ok(()) },
            () = interrupted() => {
                // It reaches the server before any later request.
                to.ask(op::Close { open }).now_or_never();
                Err(anyhow!("interrupted"))
            }
        }
}
