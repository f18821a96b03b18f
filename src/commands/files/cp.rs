//! `cp`.

use anyhow::{Context, Result};
use futures_util::TryFutureExt;
use helixfs_protocol::transfer::copy::{Copier, Target, until};
use helixfs_wire::Kind;

use super::signals::Stop;
use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn copy(source: &Place, target: &Place) -> Result<()> {
    let (from, to) = (Client::of(source).await?, Client::of(target).await?);
    let top = from.get(source).await?;
    let kind = top.attributes.kind;
    // As with cp(1), a root or `SOURCE/.` stands for what is in it.
    let is_contents = kind == Kind::Directory && source.split().is_none();
    let into = match if is_contents { to.find(target).await? } else { None } {
        Some(folder) if folder.attributes.kind == Kind::Directory => Target::Contents(folder.handle),
        _ => to.destination(source, kind, target).await.map(|(folder, name)| Target::Entry(folder, name))?,
    };
    let interrupt = async || {
        Stop::new()?.next().await;
        Ok(())
    };
    let copied =
        Copier::new(&from, &source.remote(), &to, &progress::transfer()).run(&top, into, interrupt).await;
    copied.with_context(|| format!("cannot copy {source} to {target}"))?;
    Ok(until(interrupt(), to.sync().err_into()).await?)
}
