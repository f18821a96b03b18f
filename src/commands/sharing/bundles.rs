//! `share` of several folders as one token.

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::{Result, anyhow, ensure};
use helixfs_protocol::client::{self, Part};
use helixfs_server::home::Keyring;
use helixfs_wire::limits::{MEMBERS, NAME_LENGTH};
use helixfs_wire::{Kind, Name, PlainName, Terms};

use super::share;
use crate::commands::Client;
use crate::place::Place;

pub async fn share(
    mut places: Vec<Place>,
    domain: Option<&PlainName>,
    terms: Terms,
    wants_nfs3: bool,
) -> Result<()> {
    let keyring = Keyring::open()?;
    if let Some(user) = domain {
        let given = places.len();
        let logins = keyring.entries()?.into_iter().filter(|(_, entry)| entry.login.as_ref() == domain);
        places.extend(logins.map(|(entry, _)| Place { entry, path: Vec::new(), names_folder: true }));
        ensure!(places.len() > given, "the keyring has no login of `{user}`; run `helixfs login {user}`");
    }
    ensure!(places.len() <= MEMBERS, "one token is for at most {MEMBERS} folders");
    // All places are found first, so that a typing error leaves no grant behind.
    let mut clients = Vec::new();
    for place in &places {
        let client = Client::of(place).await?;
        let kind = client.get(place).await?.attributes.kind;
        ensure!(kind == Kind::Directory, "{place}: only folders can be shared together; share it by itself");
        clients.push(client);
    }
    let parts = names_of(&places)?.into_iter().zip(&places).zip(&clients);
    let parts =
        Vec::from_iter(parts.map(|((name, place), client)| Part { name, client, path: place.path.clone() }));
    let failed = |(index, error): (usize, _)| anyhow!("cannot share {}: {error}", places[index]);
    let token = client::bundle(&parts, &terms).await.map_err(failed)?;
    writeln!(io::stdout(), "{}", token.reveal())?;

    let (first, rights) = (&places[0].entry, terms.rights);
    remark!("Shared these with the rights `{rights}` as the bundle {first}:{}:", token.grant);
    parts.iter().zip(&places).for_each(|(part, place)| remark!("  {}/ is {place}", part.name));
    if clients.iter().any(|client| client.address() != clients[0].address()) {
        remark!("The gateway must know all of their servers, through --join or a catalog.");
    }
    share::advise_mounting(&clients[0].entry_named(first).await?, &token, rights, wants_nfs3);
    Ok(())
}

/// A folder goes by its own name, and a root by its entry's. Where two would be the same, the entry's
/// name goes in front, and if that is not enough a number follows.
fn names_of(places: &[Place]) -> Result<Vec<Name>> {
    let own = |place: &Place| place.split().map(|(_, name)| name);
    let short = places.iter().map(|place| own(place).map_or_else(|| Name::new(place.entry.as_str()), Ok));
    let (short, mut taken) = (short.collect::<Result<Vec<_>, _>>()?, HashSet::new());
    let unique = places.iter().zip(&short).map(|(place, name)| {
        let is_shared = own(place).is_some() && short.iter().filter(|other| *other == name).count() > 1;
        let prefix = if is_shared { format!("{}.", place.entry) } else { String::new() };
        let stem = [prefix.as_bytes(), name.as_bytes()].concat();
        let mut numbered = (1..).map(|number| {
            let suffix = if number == 1 { String::new() } else { format!(".{number}") };
            [&stem[..stem.len().min(NAME_LENGTH - suffix.len())], suffix.as_bytes()].concat()
        });
        Name::new(numbered.find(|name| taken.insert(name.clone())).unwrap_or_default())
    });
    Ok(unique.collect::<Result<_, _>>()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_member_gets_a_name_of_its_own() {
        let places = ["a:/x", "b:/x", "b:/old/x", "a:/y", "a:/", "a@then:/"]
            .map(|text| Place::parse(text.as_ref()).unwrap());
        let names = Vec::from_iter(names_of(&places).unwrap().iter().map(Name::to_string));
        assert_eq!(names, ["a.x", "b.x", "b.x.2", "y", "a", "a.2"]);
    }
}
