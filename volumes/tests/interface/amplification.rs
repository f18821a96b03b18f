//! No sequence of share, link, rename, copy and revoke leaves anyone a right that they were not given.
//!
//! The model knows only who gave what to whom. After each step, every handle that anyone has ever been
//! shown is tried for every right, and whatever works must follow from those gifts.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_wire::op::{IfExists, NewObject};
use helixfs_wire::*;

use crate::rig::{User, name, reached, sweep};

#[derive(Clone, Copy, Debug)]
enum Action {
    Share,
    Link,
    HardLink,
    Rename,
    Copy,
    Remove,
    Revoke,
}

/// A token or a link.
struct Gift {
    giver: Option<GrantId>,
    root: ObjectId,
    rights: Rights,
}

struct Holder {
    user: User,
    /// All that they have been shown, under the latest path.
    seen: BTreeMap<[u8; Handle::LENGTH], (Node, String)>,
    made: BTreeSet<ObjectId>,
}

struct World {
    holders: Vec<Holder>,
    gifts: BTreeMap<GrantId, Gift>,
    /// Each directory's entries, as the model has kept track of them.
    entries: BTreeMap<(ObjectId, Name), Named>,
    /// Where an object's last name was, which is where links keep it.
    kept: BTreeMap<ObjectId, ObjectId>,
    names: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Named {
    Object(ObjectId),
    Link(GrantId),
}

type Entitlement = BTreeMap<ObjectId, Rights>;

impl World {
    fn new() -> Self {
        let paths = ["a/", "a/f", "a/s/", "a/s/g", "b/", "b/h", "b/t/", "top"];
        let owner = User::owner().with(&paths);
        let object = |at: &str| owner.handle(at).object;
        let entries = paths.map(|at| at.trim_end_matches('/')).map(|at| {
            let (directory, name) = owner.entry(at).unwrap();
            ((directory.object, name), Named::Object(object(at)))
        });
        let gifts =
            [(owner.token.grant, Gift { giver: None, root: object(""), rights: Rights::all() })].into();
        let mut world =
            Self { holders: Vec::new(), gifts, entries: entries.into(), kept: BTreeMap::new(), names: 0 };
        world.admit(owner);
        for (at, rights) in [("a", "rwlu"), ("b", "rwlu"), ("", "rlu")] {
            world.share(0, at, rights.parse().unwrap());
        }
        world
    }

    fn admit(&mut self, user: User) {
        self.holders.push(Holder { user, seen: BTreeMap::new(), made: BTreeSet::new() });
    }

    fn share(&mut self, giver: usize, at: &str, rights: Rights) -> Option<()> {
        let giver = &self.holders[giver].user;
        let (root, new) = (giver.find(at).ok()?.handle.object, giver.share_on(at, rights.into()).ok()?);
        self.gifts.insert(new.token.grant, Gift { giver: Some(giver.token.grant), root, rights });
        self.admit(new);
        Some(())
    }

    /// The least solution of: a gift allows what its giver may do to its root, within its own rights,
    /// on all below that root, and beyond a link what the link allows too.
    fn entitlements(&self) -> BTreeMap<GrantId, Entitlement> {
        let mut all: BTreeMap<_, _> = self.gifts.keys().map(|id| (*id, Entitlement::new())).collect();
        loop {
            let before = all.clone();
            for (id, gift) in &self.gifts {
                let on = |object| Some(*before.get(&gift.giver?)?.get(object)?);
                let on_root = on(&gift.root).or_else(|| on(self.kept.get(&gift.root)?));
                let Some(rights) = on_root.or(gift.giver.is_none().then_some(Rights::all())) else {
                    continue;
                };
                let mut found = vec![(gift.root, rights & gift.rights)];
                for ((directory, _), named) in &self.entries {
                    let Some(&here) = before[id].get(directory) else { continue };
                    match named {
                        Named::Object(object) => found.push((*object, here)),
                        Named::Link(link) => {
                            let beyond = before.get(link).into_iter().flatten();
                            found.extend(beyond.map(|(at, there)| (*at, here & *there)));
                        }
                    }
                }
                for (object, rights) in found {
                    *all.get_mut(id).unwrap().entry(object).or_insert(Rights::empty()) |= rights;
                }
            }
            if all == before {
                return all;
            }
        }
    }

    /// Takes a step if the volume allows it, which it may only if the holder is entitled to.
    /// The numbers pick among the holders, their paths and rights.
    fn take(&mut self, action: Action, picks: [u8; 5]) -> Option<()> {
        let [first, second] = [0, 1].map(|index| usize::from(picks[index]) % self.holders.len());
        let pick = |holder: usize, pick: u8, only: Option<Kind>| {
            let seen = self.holders[holder].seen.values();
            let seen: Vec<_> =
                seen.filter(|(node, _)| only.is_none_or(|kind| node.attributes.kind == kind)).collect();
            seen.get(usize::from(pick) % seen.len().max(1)).map(|(node, at)| (node.handle, at.clone()))
        };
        let user = self.holders[first].user.clone();
        let rights = Rights::from_bits_truncate((picks[4] & 15) | (picks[4] >> 7));
        let only = matches!(action, Action::Copy | Action::HardLink).then_some(Kind::File);
        let (source, at) = pick(first, picks[2], only)?;
        let recipient = if matches!(action, Action::Link) { second } else { first };
        let (directory, _) = pick(recipient, picks[3], Some(Kind::Directory))?;
        let entitled = self.entitlements();
        let require = |holder: &User, object: ObjectId, wanted: &str| {
            let has = entitled.get(&holder.token.grant).and_then(|own| own.get(&object));
            let is_entitled = has.is_some_and(|has| has.contains(wanted.parse().unwrap()));
            assert!(is_entitled, "{action:?} of {at} without `{wanted}`");
        };
        self.names += 1;
        let (new, durability) = (name(&format!("n{}", self.names)), user.durability);
        let named = match action {
            Action::Share => return self.share(first, &at, rights),
            Action::Link => {
                let (token, path, root) =
                    (user.token, crate::rig::path(&at), user.find(&at).ok()?.handle.object);
                let link = user
                    .ask(op::Deposit { token, path, terms: rights.into(), directory, name: new.clone() })
                    .ok()?;
                require(&self.holders[second].user, directory.object, "l");
                self.gifts.insert(link, Gift { giver: Some(token.grant), root, rights });
                Named::Link(link)
            }
            Action::HardLink => {
                user.ask(op::Link { object: source, directory, name: new.clone(), durability }).ok()?;
                require(&user, source.object, "w");
                Named::Object(source.object)
            }
            Action::Copy => {
                let (what, settings) = (NewObject::File(IfExists::Fail), Settings::default());
                let copy = user.create_entry((directory, new.clone()), what, settings).ok()?.handle;
                self.holders[first].made.insert(copy.object);
                if user.copy(source, copy).is_ok() && !self.holders[first].made.contains(&source.object) {
                    require(&user, source.object, "r");
                }
                Named::Object(copy.object)
            }
            Action::Rename | Action::Remove => {
                let (from, old) = user.entry(Some(&*at).filter(|at| !at.is_empty())?).ok()?;
                match action {
                    Action::Rename => {
                        user.rename_entries((from, old.clone()), (directory, new.clone())).ok()?
                    }
                    _ => user.remove_entry((from, old.clone())).ok()?,
                }
                require(&user, from.object, "u");
                match (action, self.entries.remove(&(from.object, old)).unwrap()) {
                    (Action::Rename, named) => named,
                    (_, Named::Link(link)) => return Some(_ = self.gifts.remove(&link)),
                    (_, Named::Object(object)) => return Some(_ = self.kept.insert(object, from.object)),
                }
            }
            Action::Revoke => {
                let grant = *self.gifts.keys().nth(usize::from(picks[1]) % self.gifts.len())?;
                user.ask(op::Revoke { token: user.token, grant }).ok()?;
                return self.gifts.remove(&grant).map(drop);
            }
        };
        require(&self.holders[recipient].user, directory.object, "l");
        self.entries.insert((directory.object, new), named);
        // Or else two tokens in one hand would allow more than each does.
        if let Action::Rename | Action::HardLink = action {
            let writes = |all: &BTreeMap<_, Entitlement>, grant, object| {
                all[&grant].get(&object).is_some_and(|rights| rights.contains(Rights::WRITE))
            };
            let now = self.entitlements();
            for grant in now.keys().filter(|grant| writes(&now, **grant, source.object)) {
                if !writes(&entitled, *grant, source.object) {
                    require(&user, source.object, "w");
                }
            }
        }
        Some(())
    }

    fn check(&mut self) {
        let entitled = self.entitlements();
        for holder in &mut self.holders {
            holder.explore();
            for (node, at) in holder.seen.values() {
                let Some(has) = holder.probe(node) else { continue };
                let given =
                    entitled.get(&holder.user.token.grant).and_then(|own| own.get(&node.handle.object));
                let own =
                    if holder.made.contains(&node.handle.object) { Rights::READ } else { Rights::empty() };
                let grant = holder.user.token.grant;
                let is_entitled = given.is_some_and(|given| (*given | own).contains(has));
                assert!(is_entitled, "{grant} has `{has}` on {at}, and was given {given:?}");
                has.iter().for_each(|_| reached("right_used"));
            }
        }
    }
}

impl Holder {
    fn explore(&mut self) {
        let (mut pending, mut met) =
            (Vec::from_iter(self.user.find("").map(|root| (root, String::new()))), BTreeSet::new());
        while let Some((node, at)) = pending.pop() {
            if node.attributes.kind == Kind::Symlink || met.len() == 40 || !met.insert(node.handle.to_bytes())
            {
                continue;
            }
            for entry in self.user.list_page(node.handle, 0, 99).into_iter().flat_map(|page| page.entries) {
                let at = format!("{at}/{}", entry.name);
                pending.extend(entry.node.filter(|_| entry.name != Name::dot()).map(|node| (node, at)));
            }
            self.seen
                .insert(node.handle.to_bytes(), (node, if at.ends_with("..") { String::new() } else { at }));
        }
    }

    /// The rights that work on a handle, if it works at all. No probe changes the tree.
    fn probe(&self, node: &Node) -> Option<Rights> {
        let (user, handle) = (&self.user, node.handle);
        user.stat(handle).ok()?;
        let absent = || (handle, name("absent"));
        // The target is checked only after the right.
        let (what, settings) = (NewObject::Symlink { target: Vec::new() }, Settings::default());

        let works = [
            (Rights::READ, user.read_at(handle, 0, 1).is_ok() || user.list_page(handle, 0, 1).is_ok()),
            (Rights::WRITE, user.set(handle, settings).is_ok()),
            (Rights::LINK, matches!(user.create_entry(absent(), what, settings), Err(Error::Invalid(_)))),
            (Rights::UNLINK, user.remove_entry(absent()) == Err(Error::NotFound)),
        ];
        Some(works.into_iter().filter(|(_, works)| *works).map(|(right, _)| right).collect())
    }
}

#[test]
fn nobody_ever_has_a_right_that_they_were_not_given() {
    use Action::*;
    sweep("rights", crate::transport::RIGHTS_SEEDS, &["right_used"], |seed| {
        let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(seed));
        let mut actions = [Share, Share, Link, Link, Link, HardLink, Rename, Rename, Copy, Remove, Revoke];
        random.shuffle(&mut actions);
        world.check();
        for action in actions {
            // Most picks are refused, as the holder lacks a right.
            let is_taken = (0..1000).any(|_| world.take(action, [(); 5].map(|()| random.u8(..))).is_some());
            assert!(is_taken, "no {action:?} succeeds");
            world.check();
        }
    });
}
