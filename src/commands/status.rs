//! `status`: each keyring entry's volume, and for an administrator its users.

use anyhow::Result;
use futures_util::{StreamExt, stream};
use helixfs_protocol::{Escaped, PlainName, Rights, Standing, UserInfo, op};
use serde_json::json;

use super::output::{self, Row};
use super::{Client, quotas, users};
use crate::home::{Entry, Keyring};

const ENTRIES_AT_ONCE: usize = 32;

pub async fn show(names: &[PlainName], json: bool) -> Result<()> {
    let keyring = Keyring::open()?;
    let named = names.iter().map(|name| Ok((name.clone(), keyring.get(name)?)));
    let entries = if names.is_empty() { keyring.entries()? } else { named.collect::<Result<_>>()? };
    let asked = entries.iter().map(|(name, entry)| async move { rows(name, entry, ask(entry).await, json) });
    let rows: Vec<_> = stream::iter(asked).buffered(ENTRIES_AT_ONCE).concat().await;
    output::table(&["NAME", "SERVER", "RIGHTS", "BYTES", "OBJECTS", "STATE"], rows, json)
}

async fn ask(entry: &Entry) -> Result<(Standing, Option<Vec<UserInfo>>)> {
    let client = Client::connect(&entry.server, entry.token).await?;
    let standing = client.ask(op::GetStanding { token: entry.token }).await?;
    let users =
        if standing.rights.contains(Rights::ADMINISTER) { Some(users::all(&client).await?) } else { None };
    Ok((standing, users))
}

/// In a table, users have rows of their own.
fn rows(
    name: &PlainName,
    entry: &Entry,
    state: Result<(Standing, Option<Vec<UserInfo>>)>,
    json: bool,
) -> Vec<Row> {
    let error = state.as_ref().err().map(|error| format!("{error:#}"));
    let (standing, users) = state.map_or((None, None), |(standing, users)| (Some(standing), users));
    let standing = standing.as_ref();
    let rights = standing.map(|own| own.rights.to_string());
    let fields = json!({
        "name": name,
        "volume": entry.token.volume.to_string(),
        "server": entry.server,
        "error": error,
        "rights": rights,
        "used": standing.map(|own| own.usage),
        "quota": standing.map(|own| own.quota),
        "users": users.as_ref().map(|all| all.iter().map(|user| users::user_json(name, user)).collect::<Vec<_>>()),
    });
    let [bytes, objects] =
        standing.map_or(["-", "-"].map(String::from), |own| quotas::gauges(own.usage, own.quota));
    let server = Escaped(entry.server.as_bytes()).to_string();
    let cells =
        vec![name.to_string(), server, rights.unwrap_or("-".into()), bytes, objects, output::state(error)];
    let users = users.into_iter().flatten().filter(|_| !json).map(|user| {
        let [bytes, objects] = quotas::gauges(user.usage, user.quota);
        Row {
            cells: vec![format!("  {}", user.name), String::new(), String::new(), bytes, objects],
            json: json!(null),
        }
    });
    std::iter::once(Row { cells, json: fields }).chain(users).collect()
}
