//! What one holder uses up does not shut others out. These take too many requests for a network.

use futures_util::future::try_join_all;
use helixfs_wire::*;

use crate::rig::{User, terms};

#[test]
fn a_user_logs_in_though_someone_has_used_up_their_grants() {
    let owner = User::owner();
    owner.add_user("alice", "secret", Quota::NONE).unwrap();
    let recipient = owner.login("alice", "secret").unwrap().share("", "r");
    // The requests of a batch wait for one sync.
    let share = op::Share { token: recipient.token, path: Vec::new(), terms: terms("r") };
    let batch = || try_join_all((0..25).map(|_| recipient.agent.ask(&recipient.caller, share.clone())));
    count_until_refused(|_| recipient.finish(batch()).map(drop));
    let alice = owner.login("alice", "secret").unwrap();
    alice.revoke(&recipient).unwrap();
    alice.share("", "r");
}

#[test]
fn listing_a_maze_of_links_leaves_a_token_room_to_cross_others() {
    let owner = User::owner().with(&["maze/", "other/"]);
    (0..190)
        .for_each(|number| _ = owner.deposit("maze", terms("r"), &owner, &format!("maze/{number}")).unwrap());
    let nodes_in = |directory| {
        let entries = owner.list_page(directory, 2, 1000).unwrap().entries;
        entries.into_iter().map(|entry| entry.node).collect::<Vec<_>>()
    };
    let below = nodes_in(owner.handle("maze")).into_iter().map(|node| nodes_in(node.unwrap().handle));
    assert!(below.flatten().any(|node| node.is_none()));
    owner.deposit("other", terms("r"), &owner, "other/link").unwrap();
    assert_eq!(owner.names(owner.handle("other/link")), ["link"]);
}

/// How many of its attempts succeed before one is refused as too many.
fn count_until_refused(attempt: impl Fn(u64) -> Result<()>) -> u64 {
    let (count, refusal) = (0..).find_map(|number| Some((number, attempt(number).err()?))).unwrap();
    assert!(matches!(refusal, Error::TooMany(_)), "{refusal}");
    count
}

#[test]
fn one_share_gets_half_of_the_instances_however_it_is_passed_on() {
    let owner = User::owner().with(&["greedy/", "modest/", "modest/f"]);
    let greedy = owner.share("greedy", "rwlu");
    let files = Vec::from_iter((0..1024).map(|number| greedy.put(&number.to_string(), b"").unwrap()));
    let clients = Vec::from_iter((0..9).map(|_| greedy.share("", "r")));
    let open = |client: &User, number: u64| {
        let at = (number as usize % files.len()).to_string();
        client.instance(&at, number, Mode::ReadCopy).map(drop)
    };
    let counts =
        Vec::from_iter(clients.iter().map(|client| count_until_refused(|number| open(client, number))));
    assert_eq!(counts, [1024, 1024, 1024, 1024, 1024, 1024, 1024, 1024, 0]);
    owner.share("modest", "r").instance("f", 1, Mode::ReadCopy).unwrap();
}

#[test]
fn a_file_takes_so_many_locks_and_others_are_still_given() {
    let user = User::owner().with(&["f", "g"]);
    let lock = |file, open, number: u64| {
        let (span, owner) =
            (Span { first: 2 * number, last: 2 * number }, LockOwner { process: 1, host: Vec::new() });
        let lock = ByteLock { kind: LockKind::Shared, span, owner };
        user.ask(op::Lock { file, open, lock }).map(|conflict| assert_eq!(conflict, None))
    };
    let [full, other] = [("f", 1), ("g", 2)].map(|(name, number)| {
        (user.handle(name), user.open(user.handle(name), number, Access::READ).unwrap())
    });
    assert_eq!(count_until_refused(|number| lock(full.0, full.1, number)), 4096);
    lock(other.0, other.1, 0).unwrap();
}

#[test]
fn a_token_is_passed_on_only_so_often() {
    let holders = std::iter::successors(Some(User::owner()), |holder| holder.share_on("", terms("r")).ok());
    assert_eq!(holders.skip(1).count(), 32);
}

#[test]
fn a_client_opens_only_so_many_files() {
    let user = User::owner().with(&["f"]);
    let file = user.handle("f");
    assert_eq!(count_until_refused(|number| user.open(file, number, Access::READ).map(drop)), 65_536);
    user.holding(user.token).open(file, 0, Access::READ).unwrap();
}
