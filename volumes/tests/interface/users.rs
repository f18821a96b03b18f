//! Users, logins, and the audit log.

use helixfs_wire::*;

use crate::rig::{User, lacks, refused, terms};

fn with_alice() -> (User, User) {
    let owner = User::owner().with(&["secret"]);
    owner.add_user("alice", "open sesame", Quota { bytes: None, objects: Some(2) }).unwrap();
    (owner.login("alice", "open sesame").unwrap(), owner)
}

#[test]
fn a_login_reaches_the_users_folder_within_its_quota_and_administers_nothing() {
    let (alice, owner) = with_alice();
    alice.put("a", b"mine").and(alice.put("b", b"")).unwrap();
    assert_eq!(alice.put("c", b""), Err(Error::QuotaExceeded));
    assert_eq!(owner.text("users/alice/a").unwrap(), "mine");
    assert_eq!(alice.find("../../secret"), Err(Error::NotFound));
    assert_eq!(alice.add_user("bob", "open sesame", Quota::NONE), lacks("a"));
    assert_eq!(alice.remove_user("alice"), lacks("a"));
    assert_eq!(owner.add_user("alice", "open sesame", Quota::NONE), Err(Error::Exists));
    let (users, _) = owner.ask(op::ListUsers { token: owner.token, after: None }).unwrap();
    assert_eq!(
        Vec::from_iter(users.iter().map(|user| (user.name.as_str(), user.usage.objects))),
        [("alice", 2)]
    );
}

#[test]
fn logging_out_ends_the_login_and_not_what_was_shared_from_it() {
    let (alice, owner) = with_alice();
    let (root, friend) = (alice.handle(""), alice.share("", "r"));
    alice.deposit("", terms("r"), &owner, "from-alice").unwrap();
    assert_eq!(alice.revoke(&alice), Ok(1));
    assert_eq!((alice.stat(root), alice.find("")), (refused(Refusal::Revoked), refused(Refusal::Revoked)));
    assert!(friend.find("").is_ok() && owner.find("from-alice").unwrap().attributes.linked);

    let again = owner.login("alice", "open sesame").unwrap();
    let grant = again.ask(op::GetStanding { token: again.token }).unwrap().giver;
    assert!(matches!(again.ask(op::Revoke { token: again.token, grant }), Err(Error::Invalid(_))));
    assert_eq!(again.revoke(&friend), Ok(1));
}

#[test]
fn removing_a_user_ends_all_that_they_shared_and_keeps_their_files() {
    let (alice, owner) = with_alice();
    alice.put("work", b"kept").unwrap();
    let second_hand = alice.share("", "r").share("", "r");
    alice.deposit("", terms("r"), &owner, "from-alice").unwrap();
    assert_eq!(owner.share("", "rwlua").remove_user("alice"), Err(Error::NotFound));
    assert_eq!(owner.remove_user("alice"), Ok(5));
    assert_eq!([alice.find(""), second_hand.find("")], [const { Err(Error::Refused(Refusal::Revoked)) }; 2]);
    assert_eq!(owner.find("from-alice/work"), Err(Error::NotDirectory));
    assert_eq!(owner.login("alice", "open sesame").err(), Some(Error::LoginFailed));
    assert_eq!(owner.text("users/alice/work").unwrap(), "kept");
}

#[test]
fn a_new_password_takes_the_old_or_an_administrator_and_ends_other_logins() {
    let (alice, owner) = with_alice();
    let (thief, friend) = (owner.login("alice", "open sesame").unwrap(), alice.share("", "rwlu"));
    assert!(matches!(thief.set_password("alice", None), Err(Error::Invalid(_))));
    assert_eq!(thief.set_password("alice", Some("guess")), Err(Error::LoginFailed));
    for name in ["alice", "nobody"] {
        assert_eq!(friend.set_password(name, Some("open sesame")), lacks("a"));
    }
    alice.set_password("alice", Some("open sesame")).unwrap();
    assert_eq!([&alice, &friend, &thief].map(|user| user.find("").is_ok()), [true, true, false]);
    assert!(owner.after_power_cut(0).login("alice", "new").is_ok());
    owner.set_password("alice", None).unwrap();
    assert_eq!(alice.find(""), refused(Refusal::Revoked));
}

#[test]
fn a_failed_login_is_slow_and_does_not_say_whether_the_name_exists() {
    let (_, mut outsider) = with_alice();
    for (host, name) in [(1, "alice"), (2, "open-sesame")] {
        outsider.caller.address = Some([10, 0, 0, host].into());
        let start = std::time::Instant::now();
        assert_eq!(outsider.login(name, "guess").err(), Some(Error::LoginFailed));
        assert!(start.elapsed().as_millis() >= 250);
    }
    let failed = outsider.audited("login-failed");
    let fields = |key: &str| serde_json::Value::from_iter(failed.iter().map(|line| line[key].clone()));
    assert_eq!(fields("user"), serde_json::json!(["alice", null]));
    assert_eq!(fields("client"), serde_json::json!(["10.0.0.1", "10.0.0.2"]));
}

#[test]
fn a_flood_of_logins_is_turned_away_rather_than_queued() {
    let (_, outsider) = with_alice();
    let attempt = || op::Login { name: "alice".parse().unwrap(), password: "guess".parse().unwrap() };
    let mut attempts: Vec<_> = (0..100).map(|_| outsider.start(attempt())).collect();
    assert!(matches!(outsider.finish(attempts.remove(99)).unwrap(), Err(Error::TooMany(_))));
}

#[test]
fn the_audit_log_has_one_line_of_json_for_each_event_that_took_effect() {
    let (alice, owner) = with_alice();
    let label = "two\nlines \"quoted\"";
    let friend = alice.share_on("", Terms { label: label.into(), ..terms("r") }).unwrap();
    assert_eq!(alice.share_on("", terms("ra")).map(drop), lacks("a"));
    alice.deposit("", terms("r"), &owner, "link").and(owner.remove("link")).unwrap();
    alice.revoke(&friend).and(alice.revoke(&alice)).unwrap();
    assert_eq!(friend.find(""), refused(Refusal::Revoked));

    let counts =
        ["user-added", "login", "grant", "revoke", "logout", "refused"].map(|kind| owner.audited(kind).len());
    assert_eq!(counts, [1, 1, 2, 2, 1, 1]);
    assert_eq!(owner.audited("grant")[0]["terms"]["label"], label);
    let refusal = &owner.audited("refused")[0];
    assert_eq!((&refusal["cause"], &refusal["grant"]), (&"revoked".into(), &friend.token.grant.0.into()));
}
