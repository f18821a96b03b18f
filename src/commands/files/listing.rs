//! `ls` and `stat`.

use std::io::Write;

use anyhow::{Context, Result};
use helixfs_protocol::transfer::kind_name;
use helixfs_protocol::transfer::tree::{Reach, Step, Tree};
use helixfs_wire::{Attributes, Escaped, Kind, Name, Node, Residency, op};
use serde_json::{Value, json};

use crate::commands::Client;
use crate::commands::output::{self, JsonArray};
use crate::place::Place;

/// A folder of up to this many entries is listed by name. A larger one comes as it is stored.
const SORTED_ENTRIES: usize = 200_000;

pub struct Style {
    pub long: bool,
    pub recursive: bool,
    pub json: bool,
}

pub async fn list(place: &Place, style: Style) -> Result<()> {
    let client = Client::of(place).await?;
    let top = client.get(place).await?;
    let mut printer = Printer { client: &client, out: output::stdout(), json: JsonArray::default(), style };
    let mut batch = Vec::new();
    if top.attributes.kind == Kind::Directory {
        let reach = if printer.style.recursive { Reach::AcrossLinks } else { Reach::OneLevel };
        let remote = place.remote();
        let mut tree = Tree::new(&client, &remote, top.handle, reach);
        while let Some(step) = tree.next().await? {
            if let Step::Enter(item) | Step::Leaf(item) = step {
                batch.push((item.path, item.node));
            }
            if batch.len() == SORTED_ENTRIES {
                printer.print(std::mem::take(&mut batch)).await?;
            }
        }
    } else {
        batch.push((Vec::from_iter(place.path.last().cloned()), top));
    }
    printer.print(batch).await?;
    if printer.style.json {
        printer.json.finish(&mut printer.out)?;
    }
    Ok(printer.out.flush()?)
}

struct Printer<'a, W> {
    client: &'a Client,
    out: W,
    json: JsonArray,
    style: Style,
}

impl<W: Write> Printer<'_, W> {
    async fn print(&mut self, mut batch: Vec<(Vec<Name>, Node)>) -> Result<()> {
        batch.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (path, node) in batch {
            let name = path.iter().map(Name::as_bytes).collect::<Vec<_>>().join(&b'/');
            if self.style.json {
                self.json.push(&mut self.out, &describe(self.client, &name, &node).await?)?;
                continue;
            }
            if self.style.long {
                let Attributes { links, uid, gid, size, modified, .. } = node.attributes;
                let (mode, modified) = (mode_letters(&node.attributes), output::time(modified, false));
                write!(self.out, "{mode} {links:>3} {uid:>5} {gid:>5} {size:>12} {modified} ")?;
            }
            write!(self.out, "{}", Escaped(&name))?;
            if self.style.long && node.attributes.kind == Kind::Symlink {
                write!(self.out, " -> {}", Escaped(&self.client.link_target(&node).await?))?;
            }
            writeln!(self.out, "{}", if self.style.long && node.attributes.linked { " (link)" } else { "" })?;
        }
        Ok(())
    }
}

pub async fn stat(place: &Place, json: bool) -> Result<()> {
    let client = Client::of(place).await?;
    let name = place.path.last().map_or(&b"/"[..], Name::as_bytes);
    let node = client.get(place).await?;
    let mut fields = describe(&client, name, &node).await?;
    for (key, value) in residency(&client, &node).await.with_context(|| place.to_string())? {
        fields[key] = value;
    }
    output::record(&fields, json)
}

async fn describe(client: &Client, name: &[u8], node: &Node) -> Result<Value> {
    let attributes = &node.attributes;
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
    if attributes.kind == Kind::Symlink {
        fields = output::with_path(fields, "target", &Some(client.link_target(node).await?));
    }
    Ok(fields)
}

/// The fields that `stat` adds.
async fn residency(client: &Client, node: &Node) -> Result<[(&'static str, Value); 3]> {
    let (mut total, mut next) = (Residency::default(), Some(0));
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
