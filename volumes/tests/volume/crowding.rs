//! What one holder uses up does not shut others out. These take too many requests for a network.

use helixfs_protocol::*;

use crate::rig::{User, terms};

#[test]
fn a_user_logs_in_though_someone_has_used_up_their_grants() {
    let owner = User::owner();
    let (name, password): (PlainName, Password) =
        ("alice".parse().unwrap(), "secret".to_owned().try_into().unwrap());
    let login = op::Login { name: name.clone(), password: password.clone() };
    owner.ask(op::AddUser { token: owner.token, name, password, quota: Quota::NONE }).unwrap();
    let recipient = owner.holding(owner.ask(login.clone()).unwrap().0).share("", "r");
    let refusal = std::iter::repeat_with(|| recipient.share_on("", terms("r"))).find_map(Result::err);
    assert!(matches!(refusal, Some(Error::TooMany(_))));
    let alice = owner.holding(owner.ask(login).unwrap().0);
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
