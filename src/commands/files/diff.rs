//! `diff` and `versions`.

use std::io::{IsTerminal, Write};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_protocol::transfer::{self, Changed};
use helixfs_server::amounts;
use helixfs_wire::op::TreeEntry;
use helixfs_wire::{Difference, Error, Escaped, Kind, Sanitized};
use serde_json::json;
use similar::TextDiff;

use super::changes::{self, Listing};
use crate::commands::Client;
use crate::commands::output::{self, JsonArray, Row};
use crate::place::Place;

/// A larger file counts as binary.
const TEXT_BYTES: u64 = 16 << 20;
const PATCHES_AT_ONCE: usize = 32;
/// After this, a patch is right but may be longer than it need be.
const PATCH_TIME: Duration = Duration::from_secs(2);

pub async fn diff(old: &Place, new: &Place, with_patches: bool, json: bool) -> Result<()> {
    let reach = async |place| {
        let (client, found) = Client::at(place).await?;
        found.ok_or(Error::NotFound).with_context(|| place.to_string()).map(|_| client)
    };
    let (from, to) = tokio::try_join!(reach(old), reach(new))?;
    let found = transfer::compare(&from.remote(old), &to.remote(new)).await;
    let (found, mut out) =
        (found.with_context(|| format!("cannot compare {old} with {new}"))?, output::stdout());
    let difference = |changed: &Changed| Difference::at(&changed.path, changed.kind);
    if !with_patches {
        let mut listing = Listing::new(out, json);
        found.iter().try_for_each(|changed| listing.push(&difference(changed)))?;
        return Ok(listing.finish()?);
    }
    let top = new.path.last().map_or(&b"file"[..], |name| name.as_bytes());
    let read = async |changed: &Changed| {
        let path = if changed.path.is_top() { top.to_vec() } else { changed.path.to_bytes() };
        let sides = tokio::try_join!(Side::read(&from, &changed.old), Side::read(&to, &changed.new));
        sides
            .map(|(old, new)| (difference(changed), patch(&path, &old, &new)))
            .with_context(|| Escaped(&path).to_string())
    };
    let (mut patches, mut array) =
        (pin!(stream::iter(&found).map(read).buffered(PATCHES_AT_ONCE)), JsonArray::default());
    while let Some((difference, patch)) = patches.try_next().await? {
        if json {
            array.push(&mut out, &output::with_path(changes::json(&difference), "patch", &Some(patch)))?;
        } else if out.get_ref().is_terminal() {
            let text = String::from_utf8_lossy(&patch);
            text.lines().try_for_each(|line| writeln!(out, "{}", Sanitized(&line.replace('\t', "    "))))?;
        } else {
            out.write_all(&patch)?;
        }
    }
    json.then(|| array.finish(&mut out)).transpose()?;
    Ok(out.flush()?)
}

/// A file or a symbolic link, as git's patches have them.
struct Side {
    mode: u32,
    /// Absent unless it is text.
    text: Option<Vec<u8>>,
}

impl Side {
    async fn read(client: &Client, entry: &Option<Box<TreeEntry>>) -> Result<Option<Self>, Error> {
        let Some(entry) = entry else { return Ok(None) };
        let (size, mode) =
            (entry.attributes.size, if entry.attributes.mode & 0o100 == 0 { 0o100644 } else { 0o100755 });
        Ok(match (entry.attributes.kind, entry.link_target(), entry.handle) {
            (_, Some(target), _) => Some(Self { mode: 0o120000, text: Some(target.to_vec()) }),
            (Kind::File, _, Some(file)) if size <= TEXT_BYTES => {
                let data = client.pieces(file, size).map_ok(Vec::from).try_concat().await?;
                Some(Self { mode, text: Some(data).filter(|data| !data.contains(&0)) })
            }
            (Kind::File, ..) => Some(Self { mode, text: None }),
            _ => None,
        })
    }
}

/// In git's format, which `patch -p1` and `git apply` take. It has no way to show folders, owners or most mode bits.
fn patch(path: &[u8], old: &Option<Side>, new: &Option<Side>) -> Vec<u8> {
    let [a, b] = ["a/", "b/"].map(|prefix| quoted(&[prefix.as_bytes(), path].concat()));
    let modes = match (old, new) {
        (None, None) => return Vec::new(),
        (Some(one), Some(other)) if (one.mode ^ other.mode) & 0o170000 != 0 => {
            return [patch(path, old, &None), patch(path, &None, new)].concat();
        }
        (None, Some(new)) => format!("new file mode {:o}\n", new.mode),
        (Some(old), None) => format!("deleted file mode {:o}\n", old.mode),
        (Some(old), Some(new)) if old.mode != new.mode => {
            format!("old mode {:o}\nnew mode {:o}\n", old.mode, new.mode)
        }
        _ => String::new(),
    };
    let [from, to] =
        [(old, &a), (new, &b)].map(|(side, name)| if side.is_some() { name.as_str() } else { "/dev/null" });
    let mut body = Vec::new();
    match [old, new].map(|side| side.as_ref().map_or(Some(&[][..]), |side| side.text.as_deref())) {
        [Some(old), Some(new)] => {
            let lines = TextDiff::configure().timeout(PATCH_TIME).diff_lines(old, new);
            // Writing to memory cannot fail.
            let _ = lines.unified_diff().header(from, to).to_writer(&mut body);
        }
        _ => body = format!("Binary files {from} and {to} differ\n").into(),
    }
    if modes.is_empty() && body.is_empty() {
        body
    } else {
        [format!("diff --git {a} {b}\n{modes}").into(), body].concat()
    }
}

fn quoted(name: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escape = |byte: &u8| {
        if is_plain(byte) || *byte == b' ' { char::from(*byte).to_string() } else { format!("\\{byte:03o}") }
    };
    let text = String::from_iter(name.iter().map(escape));
    if name.iter().all(is_plain) { text } else { format!("\"{text}\"") }
}

pub async fn versions(place: &Place, json: bool) -> Result<()> {
    ensure!(place.snapshot().is_none(), "{place}: name the file without a snapshot");
    let versions = transfer::versions(&*Client::of(place).await?, &place.path)
        .await
        .with_context(|| place.to_string())?;
    ensure!(!versions.is_empty(), "{place}: no such file, now or in any snapshot");
    let rows = versions.into_iter().map(|version| {
        let (attributes, snapshots) = (version.entry.attributes, Vec::from_iter(version.seen_in.iter().flatten().map(|it| &it.name)));
        let (is_live, modified) = (version.seen_in.contains(&None), output::time(attributes.modified, false));
        let at = snapshots.first().and_then(|first| place.in_snapshot(first).ok()).unwrap_or(place.clone()).to_string();
        let (mode, last) = (format!("{:04o}", attributes.mode), if is_live { "now".into() } else { output::cell(snapshots.last()) });
        Row {
            json: json!({"place": at, "snapshots": snapshots, "live": is_live, "size": attributes.size, "mode": mode, "modified": modified}),
            cells: vec![modified, amounts::size(attributes.size), mode, last, at],
        }
    });
    output::table(&["MODIFIED", "SIZE", "MODE", "LAST SEEN", "PLACE"], rows, json)
}
