//! `ls` and `stat`.

use std::io::Write;

use anyhow::{Context, Result};
use helixfs_protocol::transfer::kind_name;
use helixfs_wire::op::{ALL_LEVELS, TreeEntry, WalkOptions};
use helixfs_wire::{Attributes, Escaped, Kind, Name, Node, Residency, Seek, TreePath, op};
use serde_json::{Value, json};

use crate::commands::Client;
use crate::commands::output::{self, JsonArray};
use crate::place::Place;

pub struct Style {
    pub long: bool,
    pub recursive: bool,
    pub json: bool,
}

pub async fn list(place: &Place, style: Style) -> Result<()> {
    let parts = vec![(TreePath::default(), if style.recursive { ALL_LEVELS } else { 1 })];
    let options = WalkOptions { parts, crosses_links: true, is_isolated: true, ..WalkOptions::default() };
    let ((_, mut tree, _), mut out, mut array) =
        (Client::walk(place, options).await?, output::stdout(), JsonArray::default());
    while let Some(entry) = tree.next(&Seek::default()).await.with_context(|| place.to_string())? {
        if let Some(problem) = entry.problem {
            return Err(*problem).with_context(|| place.below(&entry.path));
        }
        let name = match place.path.last() {
            _ if !entry.path.is_top() => entry.path.to_bytes(),
            _ if entry.is_folder() => continue,
            own => own.map_or(Vec::new(), |name| name.as_bytes().to_vec()),
        };
        if style.json {
            array
                .push(&mut out, &describe(&name, &entry.attributes, entry.link_target().map(|it| &it[..])))?;
        } else if style.long {
            write_long(&mut out, &name, &entry)?;
        } else {
            writeln!(out, "{}", Escaped(&name))?;
        }
    }
    style.json.then(|| array.finish(&mut out)).transpose()?;
    Ok(out.flush()?)
}

fn write_long(out: &mut impl Write, name: &[u8], entry: &TreeEntry) -> std::io::Result<()> {
    let Attributes { links, uid, gid, size, modified, linked, .. } = entry.attributes;
    let (mode, modified) = (mode_letters(&entry.attributes), output::time(modified, false));
    write!(out, "{mode} {links:>3} {uid:>5} {gid:>5} {size:>12} {modified} {}", Escaped(name))?;
    entry.link_target().iter().try_for_each(|target| write!(out, " -> {}", Escaped(target)))?;
    writeln!(out, "{}", if linked { " (link)" } else { "" })
}

pub async fn stat(place: &Place, json: bool) -> Result<()> {
    let (client, _, found) = Client::asking(place, |at| op::Describe { at }).await?;
    let found = found.map(|(node, target, residency, next)| (node, (target, residency, next)));
    let (node, (target, first, next)) = client.require(place, found).await?;
    let name = place.path.last().map_or(&b"/"[..], Name::as_bytes);
    let mut fields = describe(name, &node.attributes, target.as_deref());
    for (key, value) in residency(&client, &node, first, next).await.with_context(|| place.to_string())? {
        fields[key] = value;
    }
    output::record(&fields, json)
}

fn describe(name: &[u8], attributes: &Attributes, target: Option<&[u8]>) -> Value {
    let mut fields = output::with_path(json!({}), "name", &Some(name));
    let values: [(&str, Value); _] = [
        ("type", kind_name(attributes.kind).into()),
        ("mode", format!("{:04o}", attributes.mode).into()),
        ("links", attributes.links.into()),
        ("uid", attributes.uid.into()),
        ("gid", attributes.gid.into()),
        ("size", attributes.size.into()),
        ("used", attributes.used.into()),
        ("inode", attributes.inode.into()),
        ("linked", attributes.linked.into()),
        ("accessed", output::time(attributes.accessed, true).into()),
        ("modified", output::time(attributes.modified, true).into()),
        ("changed", output::time(attributes.changed, true).into()),
        ("created", output::time(attributes.created, true).into()),
    ];
    values.into_iter().for_each(|(key, value)| fields[key] = value);
    if target.is_some() { output::with_path(fields, "target", &target) } else { fields }
}

/// The fields that `stat` adds.
async fn residency(
    client: &Client,
    node: &Node,
    mut total: Residency,
    mut next: Option<u64>,
) -> Result<[(&'static str, Value); 3]> {
    while let Some(from) = next {
        let found;
        (found, next) = client.ask(op::Locate { object: node.handle, from }).await?;
        total.local_bytes += found.local_bytes;
        total.cached_bytes += found.cached_bytes;
        total.archived_bytes += found.archived_bytes;
        total.is_pinned = found.is_pinned;
    }
    let word = match (total.local_bytes + total.cached_bytes, total.archived_bytes) {
        (_, 0) => "local",
        (0, _) => "archive",
        _ => "both",
    };
    let bytes =
        json!({"local": total.local_bytes, "cached": total.cached_bytes, "archive": total.archived_bytes});
    let bytes = if node.attributes.kind == Kind::File { bytes } else { Value::Null };
    Ok([("where", word.into()), ("stored", bytes), ("pinned", total.is_pinned.into())])
}

fn mode_letters(attributes: &Attributes) -> String {
    let has = |bit: u32| attributes.mode & bit != 0;
    let mut letters = String::from(match attributes.kind {
        Kind::File => '-',
        Kind::Directory => 'd',
        Kind::Symlink => 'l',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::CharacterDevice => 'c',
        Kind::BlockDevice => 'b',
    });
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        letters.push(if has(4 << shift) { 'r' } else { '-' });
        letters.push(if has(2 << shift) { 'w' } else { '-' });
        letters.push(match (has(special), has(1 << shift)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    letters
}
