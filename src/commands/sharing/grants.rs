//! `grants`: who passed what to whom.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_protocol::client::all_pages;
use helixfs_server::amounts;
use helixfs_wire::{Error, Escaped, GrantId, GrantInfo, PlainName, Quota, Role, Timestamp, op};
use serde_json::{Value, json};

use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::place::Place;

const RESUMED_AT_ONCE: usize = 64;

pub async fn list(place: &Place, json: bool) -> Result<()> {
    let client = Client::of(place).await?;
    client.get(place).await?;
    let (grants, entry) = (client.grants(&place.path).await?, &place.entry);
    let (own, suspended) = (client.standing().await?.giver, suspended(&client).await?);
    let rows = as_tree(&grants).into_iter().map(|(depth, grant)| {
        let mut row = Row { cells: cells(entry, grant, depth, own), json: grant_json(entry, grant, depth) };
        row.json["suspended"] = suspended.contains_key(&grant.id).into();
        if suspended.contains_key(&grant.id) {
            row.cells[2] = "suspended".into();
        }
        row
    });
    output::table(&["GRANT", "RIGHTS", "EXPIRES", "LAST USED", "PATH, LIMITS AND LABEL"], rows, json)
}

pub async fn resume(place: &Place, only: Option<&str>) -> Result<()> {
    let (client, entry) = (Client::of(place).await?, &place.entry);
    let (mut grants, suspended) = (client.grants(&place.path).await?, suspended(&client).await?);
    if let Some(only) = only {
        let number = only.strip_prefix(&format!("{entry}:")).unwrap_or(only);
        grants.retain(|grant| grant.id.to_string() == number);
        ensure!(!grants.is_empty(), "there is no such grant at {place}; `helixfs grants {place}` lists them");
    }
    grants.retain(|grant| suspended.contains_key(&grant.id));
    for left in grants.extract_if(.., |grant| only.is_none() && suspended[&grant.id]) {
        remark!("{entry}:{} was suspended for an earlier cause too; name it to resume it.", left.id);
    }
    let requests =
        grants.iter().map(|grant| client.ask(op::ResumeGrant { token: client.token(), grant: grant.id }));
    stream::iter(requests).buffer_unordered(RESUMED_AT_ONCE).try_collect::<()>().await?;
    remark!("Resumed {}.", output::counted(grants.len() as u64, "grant"));
    Ok(())
}

/// Each with whether it was suspended twice.
pub async fn suspended(client: &Client) -> Result<BTreeMap<GrantId, bool>, Error> {
    let page = |after| client.ask(op::ListSuspended { token: client.token(), after });
    all_pages(GrantId(0), page).await.map(BTreeMap::from_iter)
}

/// One of the grants that descend from the client's.
pub async fn find(client: &Client, grant: GrantId) -> Result<Option<GrantInfo>, Error> {
    let from_here =
        op::ListGrants { token: client.token(), path: Vec::new(), after: GrantId(grant.0.saturating_sub(1)) };
    Ok(client.ask(from_here).await?.0.into_iter().find(|listed| listed.id == grant))
}

/// Each grant with its depth, straight after its giver. `grants` is in the order of their numbers.
fn as_tree(grants: &[GrantInfo]) -> Vec<(usize, &GrantInfo)> {
    let is_listed = |id| grants.binary_search_by_key(&id, |grant| grant.id).is_ok();
    let mut given: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for grant in grants.iter().rev() {
        given.entry(Some(grant.parent).filter(|parent| is_listed(*parent))).or_default().push(grant);
    }
    let mut below =
        |giver, depth| given.remove(&giver).into_iter().flatten().map(move |grant| (depth, grant));
    let (mut pending, mut tree) = (Vec::from_iter(below(None, 0)), Vec::new());
    while let Some((depth, grant)) = pending.pop() {
        tree.push((depth, grant));
        pending.extend(below(Some(grant.id), depth + 1));
    }
    tree
}

fn cells(entry: &PlainName, grant: &GrantInfo, depth: usize, own: GrantId) -> Vec<String> {
    let terms = &grant.terms;
    let path = |path: &Option<Vec<u8>>, otherwise: &str| {
        path.as_ref().map_or(otherwise.into(), |path| Escaped(path).to_string())
    };
    let pathless = match grant.role {
        _ if !grant.via.is_empty() => "(elsewhere)",
        Role::Link(_) => "(no name here)",
        _ => "(gone)",
    };
    let mut details = vec![path(&grant.path, pathless)];
    details.extend(match &grant.role {
        Role::Link(_) => Some(format!("link at {}", path(&grant.link_path, "(elsewhere)"))),
        Role::Standing(user) => Some(format!("user {user}")),
        Role::Login => Some("login".into()),
        Role::Member { .. } => Some("in a bundle".into()),
        Role::Bundle { is_closed: false } => Some("bundle".into()),
        Role::Bundle { is_closed: true } => Some("closed bundle".into()),
        Role::Fork(name) => Some(format!("fork {name}")),
        _ => None,
    });
    details.extend(grant.snapshot.iter().map(|snapshot| format!("in snapshot {snapshot}")));
    details.extend(
        (terms.history && matches!(grant.role, Role::Share | Role::Member { .. })).then(|| "history".into()),
    );
    details.extend((depth == 0 && grant.parent != own).then(|| format!("given by {entry}:{}", grant.parent)));
    details.extend(grant.via.iter().map(|link| format!("via {entry}:{link}")));
    details.extend(terms.export.iter().map(|name| format!("export {}", Escaped(name.as_bytes()))));
    details.extend(terms.networks.iter().map(|network| format!("from {network}")));
    details.extend(terms.user.map(|user| format!("as {user}")));
    details.extend((terms.quota != Quota::NONE).then(|| format!("quota {}", amounts::limits(terms.quota))));
    details.extend((!terms.label.is_empty()).then(|| format!("\"{}\"", Escaped(terms.label.as_bytes()))));
    let expires = if has_expired(grant) { "expired".into() } else { output::time_or_never(terms.expires) };
    let id = format!("{}{entry}:{}", "  ".repeat(depth), grant.id);
    vec![id, terms.rights.to_string(), expires, output::time_or_never(grant.last_used), details.join("  ")]
}

fn has_expired(grant: &GrantInfo) -> bool {
    grant.terms.expires.is_some_and(|end| end <= Timestamp::now())
}

fn grant_json(entry: &PlainName, grant: &GrantInfo, depth: usize) -> Value {
    let (terms, id) = (&grant.terms, |grant: &GrantId| format!("{entry}:{grant}"));
    #[warn(clippy::wildcard_enum_match_arm)]
    let (kind, user) = match &grant.role {
        Role::Share => ("share", None),
        Role::Link(_) => ("link", None),
        Role::Standing(user) => ("user", Some(user)),
        Role::Login => ("login", None),
        Role::Fork(_) => ("fork", None),
        Role::Member { .. } => ("member", None),
        Role::Bundle { is_closed } => (if *is_closed { "closed-bundle" } else { "bundle" }, None),
        _ => ("other", None),
    };
    let fields = json!({
        "id": id(&grant.id),
        "parent": id(&grant.parent),
        "via": grant.via.iter().map(id).collect::<Vec<_>>(),
        "depth": depth,
        "kind": kind,
        "user": user,
        "rights": terms.rights.to_string(),
        "created": output::time(grant.created, false),
        "last_used": grant.last_used.map(|time| output::time(time, false)),
        "expires": terms.expires.map(|end| output::time(end, false)),
        "expired": has_expired(grant),
        "from": terms.networks,
        "as": terms.user.map(|user| user.to_string()),
        "quota": terms.quota,
        "history": terms.history,
        "snapshot": grant.snapshot,
        "label": terms.label,
        "export": terms.export,
    });
    output::with_path(output::with_path(fields, "path", &grant.path), "link_path", &grant.link_path)
}
