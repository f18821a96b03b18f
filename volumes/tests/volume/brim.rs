//! A disk that is full, and stays nearly so.

use std::collections::BTreeMap;

use fastrand::Rng;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_wire::*;

use crate::rig::{SEGMENT, User, noise, reached, sweep};

const BLOCK: usize = 4096;
/// The part of a real disk that no other program can take.
const RESERVE: u64 = 3 * SEGMENT as u64;

fn on_small_disk(segments: u32) -> User {
    User::owner_of(SimulatedDisk::new(u64::from(segments * SEGMENT))).unwrap()
}

/// Whether a change was made. Only a lack of space may refuse it.
fn is_made<T>(outcome: Result<T>) -> bool {
    assert!(matches!(outcome, Ok(_) | Err(Error::NoSpace)), "{:?}", outcome.err());
    outcome.is_ok()
}

impl User {
    /// Appends to a new file until that is refused, and returns its size.
    fn fill(&self, name: &str) -> u64 {
        let Ok(file) = self.put(name, b"") else { return 0 };
        let (data, mut size) = (noise(0, 16 * BLOCK), 0);
        for piece in [&data[..], &data[..BLOCK]] {
            while is_made(self.write(file, size, piece)) {
                size += piece.len() as u64;
            }
        }
        size
    }

    fn offered(&self) -> u64 {
        self.settle();
        self.space().free_bytes
    }

    /// Makes sure that the reserve is whole, and then leaves the volume nothing else.
    fn intrude(&self) {
        let length = self.disk.free_bytes().unwrap().checked_sub(RESERVE).unwrap() / 4096 * 4096;
        self.disk.create("intruder").unwrap().allocate(0..length).unwrap();
        self.volume.reclaim();
    }
}

#[test]
fn what_df_offers_can_be_written_and_then_overwritten_at_random_for_ever() {
    let (user, mut random) = (on_small_disk(24), Rng::with_seed(1));
    let (file, blocks) = (user.put("db", b"").unwrap(), user.offered() as usize / BLOCK);
    assert!(blocks * BLOCK > 16 * SEGMENT as usize, "{blocks}");
    let mut content = noise(1, blocks * BLOCK);
    (0..)
        .step_by(1 << 16)
        .zip(content.chunks(1 << 16))
        .for_each(|(at, data)| user.write(file, at, data).unwrap());
    assert!(user.fill("rest") < u64::from(SEGMENT) / 2 && user.health().full.is_some());
    for _ in 0..3 * blocks {
        let (at, data) = (random.usize(..blocks) * BLOCK, noise(random.u64(..), BLOCK));
        user.write(file, at as u64, &data).unwrap();
        content[at..][..BLOCK].copy_from_slice(&data);
        assert!(user.disk.free_bytes().unwrap() > RESERVE - u64::from(SEGMENT));
    }
    assert!(
        (0..)
            .step_by(1 << 20)
            .zip(content.chunks(1 << 20))
            .all(|(at, it)| user.read_at(file, at, 1 << 20).unwrap() == it)
    );
}

#[test]
fn removing_every_seventh_file_frees_what_those_took() {
    let (user, data) = (on_small_disk(40), noise(1, 4 * BLOCK));
    let count = (0..).take_while(|name| is_made(user.put(&name.to_string(), &data))).count();
    (0..count).step_by(7).for_each(|name| user.remove(&name.to_string()).unwrap());
    assert!(user.fill("more") as usize > count / 7 * data.len() * 9 / 10);
}

#[test]
fn a_disk_that_empty_files_have_filled_is_free_again_once_they_are_removed() {
    let user = on_small_disk(12);
    let (before, name) =
        (user.offered(), |number: u64| format!("{:0100x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let count = (0..).take_while(|number| is_made(user.put(&name(*number), b""))).count() as u64;
    assert!(user.health().full.is_some_and(|full| full.index > before * 9 / 10));
    (0..count).for_each(|number| user.remove(&name(number)).unwrap());
    assert!(user.fill("more") > before * 95 / 100);
}

#[test]
fn removals_in_forks_stop_short_of_the_reserve_and_leave_every_way_out() {
    let (user, name) = (on_small_disk(16).with(&["d/"]), |number| format!("{number:0200}"));
    (0..300).for_each(|number| _ = user.put(&format!("d/{}", name(number)), b"").unwrap());
    let forks = Vec::from_iter((0..10).map(|number| user.fork("d", &format!("f{number}")).unwrap()));
    let holder = user.share("d", "r");
    user.fill("fill");
    assert!(!forks.iter().all(|fork| (0..300).all(|number| is_made(fork.remove(&name(number))))));
    user.settle();
    user.intrude();
    assert_eq!(user.revoke(&holder), Ok(1));

    let user = user.after_power_cut(0);
    assert_eq!(user.check(), []);
    forks.iter().for_each(|fork| _ = user.revoke(fork).unwrap());
    user.remove("fill").unwrap();
    assert!(user.fill("again") > 4 * u64::from(SEGMENT));
}

#[test]
fn a_long_hole_can_be_punched_when_another_program_has_filled_the_disk() {
    let user = on_small_disk(24);
    let span = Span { first: 1, last: user.fill("fill") - 9 };
    user.settle();
    user.intrude();
    user.ask(op::Deallocate {
        file: user.handle("fill"),
        span,
        open: None,
        durability: op::Durability::Stable,
    })
    .unwrap();
    assert!(user.fill("again") > span.last / 2);
}

/// A file's content is `noise` of each of these, a block each.
type Files = BTreeMap<String, Vec<u64>>;

fn content(blocks: &[u64]) -> Vec<u8> {
    blocks.iter().flat_map(|seed| noise(*seed, BLOCK)).collect()
}

/// Changes a file of one tree, and its model if that succeeds.
fn change(user: &User, files: &mut Files, random: &mut Rng) -> bool {
    let [name, other] = [(); 2].map(|()| format!("{:040}", random.u8(..40)));
    let Some(blocks) = files.get(&name).cloned() else {
        return is_made(user.create(&name, op::NewObject::File(op::IfExists::Fail), 0o666))
            && files.insert(name, Vec::new()).is_none();
    };
    match random.u8(..12) {
        0 => is_made(user.remove(&name)) && files.remove(&name).is_some(),
        1 if files.contains_key(&other) && other != name => {
            is_made(user.copy(user.handle(&name), user.handle(&other)))
                && files.insert(other, blocks).is_some()
        }
        kind => {
            let (first, most) =
                if kind < 7 { (random.usize(..=blocks.len()), 1) } else { (blocks.len(), 60) };
            let new = Vec::from_iter((0..random.usize(1..=most).min(256 - first)).map(|_| random.u64(..)));
            let is_written = is_made(user.write(user.handle(&name), (first * BLOCK) as u64, &content(&new)));
            if is_written {
                files.get_mut(&name).unwrap().splice(first..blocks.len().min(first + new.len()), new);
            }
            is_written
        }
    }
}

fn has(user: &User, top: &str, files: &Files) -> bool {
    files
        .iter()
        .all(|(name, blocks)| user.read(user.handle(&format!("{top}{name}"))).unwrap() == content(blocks))
}

#[test]
fn whatever_has_filled_a_disk_removing_it_all_gives_the_room_back() {
    let cases = ["refused", "refused-in-a-fork", "power-cut-when-full", "intruder", "feed"];
    sweep("brim", 0..3, &cases, |seed| {
        let (mut user, mut random) = (on_small_disk(14), Rng::with_seed(seed));
        let (before, mut files) = (user.offered(), Files::new());
        let (mut snapshots, mut forks) = (BTreeMap::<String, Files>::new(), Vec::<(Token, Files)>::new());
        for step in 0..900 {
            match random.u8(..100) {
                0 | 1 if is_made(user.snapshot(&format!("s{step}"))) => {
                    _ = snapshots.insert(format!("s{step}"), files.clone())
                }
                2..=4 => snapshots
                    .pop_first()
                    .into_iter()
                    .for_each(|(name, _)| user.delete_snapshot(&name).unwrap()),
                5 | 6 => forks.extend(
                    Some(user.fork("", &format!("f{step}")))
                        .filter(|it| is_made(it.clone()))
                        .map(|it| (it.unwrap().token, files.clone())),
                ),
                7 | 8 => forks
                    .pop()
                    .into_iter()
                    .for_each(|(token, _)| _ = user.revoke(&user.holding(token)).unwrap()),
                9 | 10 => {
                    user.health().full.inspect(|_| reached("power-cut-when-full"));
                    user.volume.sync().unwrap();
                    user = user.after_power_cut(random.u64(..));
                }
                11 if user.disk.remove("intruder").is_err() && user.disk.free_bytes().unwrap() > RESERVE => {
                    user.intrude();
                    reached("intruder");
                }
                12..=15 => drop(user.disk.remove("intruder")),
                // A mirror or a backup that has stalled keeps segments from being deleted.
                16 => {
                    let (token, open) = (user.token, OpenId(step));
                    user.ask(op::OpenFeed { token, open, since: None, kind: FeedKind::Whole }).unwrap();
                    while !user.ask(op::ReadFeed { open }).unwrap().is_empty() {}
                    reached("feed");
                }
                17..=35 if !forks.is_empty() => {
                    let (token, files) = forks.last_mut().unwrap();
                    if !change(&user.holding(*token), files, &mut random) {
                        reached("refused-in-a-fork");
                    }
                }
                _ if !change(&user, &mut files, &mut random) => reached("refused"),
                _ => {}
            }
        }
        assert!(
            has(&user, "", &files)
                && forks.iter().all(|(token, files)| has(&user.holding(*token), "", files))
        );
        assert!(snapshots.iter().all(|(name, files)| has(&user, &format!("@{name}/"), files)));
        assert_eq!(user.check(), []);

        forks.iter().for_each(|(token, _)| _ = user.revoke(&user.holding(*token)).unwrap());
        snapshots.keys().for_each(|name| user.delete_snapshot(name).unwrap());
        files.keys().for_each(|name| user.remove(name).unwrap());
        drop(user.disk.remove("intruder"));
        let written = user.fill("again");
        assert!(written > before * 95 / 100, "{written} of {before}");
    });
}
