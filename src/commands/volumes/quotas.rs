//! `quota`.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use helixfs_server::amounts;
use helixfs_wire::{Error, GrantId, PlainName, op};

use crate::cli::{QuotaOptions, UserOf};
use crate::commands::Client;
use crate::commands::sharing::grants;
use crate::commands::users::user;
use crate::place::{self, Numbered};

/// `of` is a keyring entry or a grant.
pub async fn set(of: &str, user: Option<PlainName>, limits: QuotaOptions) -> Result<()> {
    let (entry, grant) = match of.parse() {
        Ok(Numbered { entry, number }) => (entry, Some(GrantId(number))),
        Err(_) => (place::entry(of).context("name a volume such as main, or a grant such as main:7")?, None),
    };
    ensure!(grant.is_none() || user.is_none(), "name a grant or a user, not both");
    let client = Client::named(&entry).await?;
    let token = client.token();
    let (grant, earlier) = match (grant, user) {
        (Some(grant), _) => {
            let found = grants::find(&client, grant).await?;
            let missing = || format!("there is no grant {of}; `helixfs grants {entry}:/` lists them");
            (grant, found.with_context(missing)?.terms.quota)
        }
        (None, Some(user)) => {
            let users = user::all(&client).await;
            match users.and_then(|all| all.into_iter().find(|it| it.name == user).ok_or(Error::NotFound)) {
                Ok(found) => (found.grant, found.quota),
                Err(error) => return Err(user::explain(&UserOf { volume: entry, user }, error)),
            }
        }
        (None, None) => client.standing().await.map(|own| (own.giver, own.quota))?,
    };
    let quota = limits.over(earlier);
    if quota != earlier {
        client.ask(op::SetQuota { token, grant, quota }).await.context("cannot set the quota")?;
    }
    Ok(writeln!(std::io::stdout(), "{}", amounts::limits(quota))?)
}
