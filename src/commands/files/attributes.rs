//! `chmod` and `chown`.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::transfer::local::umask;
use helixfs_wire::op::ALL_LEVELS;
use helixfs_wire::{Attributes, Error, Kind, Settings};

use crate::commands::Client;
use crate::place::Place;

/// A mode as chmod(1) takes it.
#[derive(Clone)]
pub struct ModeChange(Vec<Clause>);

#[derive(Clone)]
enum Clause {
    Octal(u32),
    Symbolic { who: Option<u32>, operator: char, letters: String },
}

impl FromStr for ModeChange {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "a mode is octal, such as 750, or symbolic, such as u+x,go-w";
        if text.starts_with(|first: char| first.is_ascii_digit()) {
            return Ok(Self(vec![Clause::Octal(
                u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o7777).context(FORM)?,
            )]));
        }
        let (is_operator, mut clauses) = (|letter| "+-=".contains(letter), Vec::new());
        for clause in text.split(',') {
            let (classes, actions) = clause.split_at(clause.find(is_operator).context(FORM)?);
            let mut who = None;
            for class in classes.chars() {
                *who.get_or_insert(0) |=
                    [0o4700, 0o2070, 0o1007, 0o7777]["ugoa".find(class).context(FORM)?];
            }
            for (operator, letters) in
                actions.chars().filter(|it| is_operator(*it)).zip(actions[1..].split(is_operator))
            {
                ensure!(
                    ["u", "g", "o"].contains(&letters) || letters.chars().all(|it| "rwxXst".contains(it)),
                    FORM
                );
                clauses.push(Clause::Symbolic { who, operator, letters: letters.into() });
            }
        }
        Ok(Self(clauses))
    }
}

impl ModeChange {
    fn apply(&self, old: u32, is_folder: bool, umask: u32) -> u32 {
        self.0.iter().fold(old, |mode, clause| {
            let (who, operator, letters) = match clause {
                Clause::Octal(mode) => return *mode,
                Clause::Symbolic { who, operator, letters } => (who, operator, letters),
            };
            let bits_of = |letter| match letter {
                'r' => 0o444,
                'w' => 0o222,
                'X' if !is_folder && mode & 0o111 == 0 => 0,
                'x' | 'X' => 0o111,
                's' => 0o6000,
                't' => 0o1000,
                class => (mode >> (3 * "ogu".find(class).unwrap_or(0)) & 7) * 0o111,
            };
            let bits =
                letters.chars().map(bits_of).fold(0, |all, bits| all | bits) & who.unwrap_or(0o7777 & !umask);
            match operator {
                '+' => mode | bits,
                '-' => mode & !bits,
                _ => mode & !who.unwrap_or(0o7777) | bits,
            }
        })
    }
}

#[derive(Clone, Copy)]
pub struct OwnerChange {
    uid: Option<u32>,
    gid: Option<u32>,
}

impl FromStr for OwnerChange {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (uid, gid) = text.split_once(':').unwrap_or((text, ""));
        match [uid, gid].map(|id| (!id.is_empty()).then(|| id.parse().ok().filter(|id| *id != u32::MAX))) {
            [None, None] | [Some(None), _] | [_, Some(None)] => {
                bail!("an owner is UID:GID, UID or :GID, in numbers")
            }
            [uid, gid] => Ok(Self { uid: uid.flatten(), gid: gid.flatten() }),
        }
    }
}

pub async fn chmod(change: &ModeChange, places: &[Place], recursive: bool) -> Result<()> {
    let umask = umask();
    update(places, recursive, |old| {
        let mode = change.apply(old.mode, old.kind == Kind::Directory, umask);
        (mode != old.mode && old.kind != Kind::Symlink)
            .then(|| Settings { mode: Some(mode), ..Settings::default() })
    })
    .await
}

pub async fn chown(OwnerChange { uid, gid }: OwnerChange, places: &[Place], recursive: bool) -> Result<()> {
    let differs =
        |old: &Attributes| uid.is_some_and(|uid| uid != old.uid) || gid.is_some_and(|gid| gid != old.gid);
    update(places, recursive, |old| differs(old).then(|| Settings { uid, gid, ..Settings::default() })).await
}

async fn update(
    places: &[Place],
    recursive: bool,
    change: impl Fn(&Attributes) -> Option<Settings>,
) -> Result<()> {
    for place in places {
        let (client, found) = Client::at(place).await?;
        found.ok_or(Error::NotFound).with_context(|| place.to_string())?;
        let depth = if recursive { ALL_LEVELS } else { 0 };
        client.remote(place).update(depth, &change).await.with_context(|| place.to_string())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_change_as_with_chmod() {
        let cases = [
            ("750", 0o644, 0o750),
            ("+x", 0o644, 0o755),
            ("+w", 0o444, 0o644),
            ("a+X", 0o644, 0o644),
            ("a+X", 0o744, 0o755),
            ("u=rw,go=", 0o4777, 0o600),
            ("g=u-w,+t", 0o700, 0o1750),
            ("ug+s", 0o755, 0o6755),
        ];
        for (text, old, new) in cases {
            assert_eq!(text.parse::<ModeChange>().unwrap().apply(old, false, 0o022), new, "{text}");
        }
        assert!(
            ["", "8", "10000", "x", "u+q", "z+x", "u+x,"]
                .iter()
                .all(|bad| bad.parse::<ModeChange>().is_err())
        );
    }
}
