//! `user`.

use anyhow::{Context, Result, anyhow};
use futures_util::TryFutureExt;
use futures_util::future::OptionFuture;
use helixfs_protocol::client::Orphans;
use helixfs_protocol::client::all_pages;
use helixfs_server::amounts;
use helixfs_wire::{Error, Escaped, PlainName, Quota, Rights, UserInfo, op};
use serde_json::{Value, json};

use crate::cli::{ListOf, UserCommand, UserOf};
use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::commands::secrets::Passwords;
use crate::commands::sharing::members;

pub async fn run(command: UserCommand) -> Result<()> {
    match command {
        UserCommand::Add { of, quota } => add(&of, quota.over(Quota::NONE)).await,
        UserCommand::Passwd(of) => set_password(&of).await,
        UserCommand::Remove(of) => {
            let client = Client::named(&of.volume).await?;
            let user = all(&client).await.into_iter().flatten().find(|user| user.name == of.user);
            let orphans = OptionFuture::from(user.map(|user| Orphans::below(&client, user.grant))).await;
            let ended = client.ask(op::RemoveUser { token: client.token(), name: of.user.clone() }).await;
            let derived = ended.map_err(|error| explain(&of, error))?.saturating_sub(1);
            remark!("Removed {}, and {derived} logins and shares of theirs. Their files stay.", of.user);
            OptionFuture::from(orphans.map(|orphans| members::end_orphans(&client, orphans)))
                .await
                .unwrap_or(Ok(()))
        }
        UserCommand::List(ListOf { volume, json }) => {
            let users = all(&Client::named(&volume).await?).await.with_context(|| volume.to_string())?;
            let rows = users.iter().map(|user| {
                let [bytes, objects] = amounts::gauges(user.usage, user.quota);
                let folder = user.path.as_ref().map_or("(gone)".into(), |path| Escaped(path).to_string());
                Row {
                    cells: vec![user.name.to_string(), bytes, objects, folder],
                    json: user_json(&volume, user),
                }
            });
            output::table(&["USER", "BYTES", "OBJECTS", "FOLDER"], rows, json)
        }
    }
}

pub async fn all(client: &Client) -> Result<Vec<UserInfo>, Error> {
    let page = |after| client.ask(op::ListUsers { token: client.token(), after });
    all_pages(None, |after| page(after).map_ok(|(page, next)| (page, next.map(Some)))).await
}

pub fn user_json(entry: &PlainName, user: &UserInfo) -> Value {
    let grant = format!("{entry}:{}", user.grant);
    let fields = json!({"name": user.name, "grant": grant, "used": user.usage, "quota": user.quota});
    output::with_path(fields, "path", &user.path)
}

async fn add(of: &UserOf, quota: Quota) -> Result<()> {
    let (client, name) = (Client::named(&of.volume).await?, of.user.clone());
    let earlier = client.resolve(&format!("users/{name}")).await;
    let request = op::AddUser { token: client.token(), name, password: Passwords::open()?.chosen()?, quota };
    client.ask(request).await.map_err(|error| explain(of, error))?;
    let UserOf { volume, user } = of;
    remark!("Added {user}, with the new folder {volume}:/users/{user}.");
    if let Ok(number) = earlier.map(|folder| folder.handle.object.0) {
        remark!(
            "The folder that was there is now {volume}:/users/{user}~{number}. `helixfs mv` can give them its files."
        );
    }
    Ok(())
}

async fn set_password(of: &UserOf) -> Result<()> {
    let client = Client::named(&of.volume).await?;
    let (token, name, mut passwords) = (client.token(), of.user.clone(), Passwords::open()?);
    let is_own = client.standing().await?.login.as_ref() == Some(&name);
    let current = is_own.then(|| passwords.existing("current password")).transpose()?;
    let request = op::SetPassword { token, name, current, password: passwords.chosen()? };
    client.ask(request).await.map_err(|error| explain(of, error))?;
    if !is_own {
        remark!("Any shares, links and forks of {} are suspended, until `helixfs grants resume`.", of.user);
    }
    Ok(())
}

pub fn explain(UserOf { volume, user }: &UserOf, error: Error) -> anyhow::Error {
    match error {
        Error::NotFound => anyhow!("{volume} has no user `{user}`; `helixfs user list {volume}` lists them"),
        Error::Exists => anyhow!("{volume} already has a user `{user}`"),
        Error::NotDirectory => {
            anyhow!("something that is not a folder is in the way of {volume}:/users/{user}")
        }
        Error::MissingRights(Rights::ADMINISTER) => {
            anyhow!("{volume}: {error}; only an administrator manages users")
        }
        error => anyhow!("{volume}: {error}"),
    }
}
