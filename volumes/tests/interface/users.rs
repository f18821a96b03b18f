//! Users, logins, and the audit log.

use helixfs_wire::*;

use crate::rig::{User, lacks, refused, terms};

fn add(by: &User, name: &str, quota: Quota) -> Result<GrantId> {
    by.ask(op::AddUser { token: by.token, name: name.parse()?, password: "open sesame".parse()?, quota })
}

fn login(at: &User, name: &str, password: &str) -> Result<User> {
    Ok(at.holding(at.ask(op::Login { name: name.parse()?, password: password.parse()? })?.0))
}

fn with_alice() -> (User, User) {
    let owner = User::owner().with(&["secret"]);
    add(&owner, "alice", Quota { bytes: None, objects: Some(2) }).unwrap();
    (login(&owner, "alice", "open sesame").unwrap(), owner)
}

fn remove(by: &User, name: &str) -> Result<u64> {
    by.ask(op::RemoveUser { token: by.token, name: name.parse()? })
}

fn set_password(by: &User, name: &str, current: Option<&str>) -> Result<()> {
    let current = current.map(str::parse).transpose()?;
    by.ask(op::SetPassword { token: by.token, name: name.parse()?, current, password: "new".parse()? })
}

#[test]
fn a_login_reaches_the_users_folder_within_its_quota_and_administers_nothing() {
    let (alice, owner) = with_alice();
    alice.put("a", b"mine").and(alice.put("b", b"")).unwrap();
    assert_eq!(alice.put("c", b""), Err(Error::QuotaExceeded));
    assert_eq!(owner.read(owner.handle("users/alice/a")).unwrap(), b"mine");
    assert_eq!(alice.find("../../secret"), Err(Error::NotFound));
    assert_eq!((add(&alice, "bob", Quota::NONE), remove(&alice, "alice")), (lacks("a"), lacks("a")));
    assert_eq!(add(&owner, "alice", Quota::NONE), Err(Error::Exists));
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

    let again = login(&owner, "alice", "open sesame").unwrap();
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
    assert_eq!(remove(&owner.share("", "rwlua"), "alice"), Err(Error::NotFound));
    assert_eq!(remove(&owner, "alice"), Ok(5));
    assert_eq!([alice.find(""), second_hand.find("")], [const { Err(Error::Refused(Refusal::Revoked)) }; 2]);
    assert_eq!(owner.find("from-alice/work"), Err(Error::NotDirectory));
    assert_eq!(login(&owner, "alice", "open sesame").err(), Some(Error::LoginFailed));
    assert_eq!(owner.read(owner.handle("users/alice/work")).unwrap(), b"kept");
}

#[test]
fn a_new_password_takes_the_old_or_an_administrator_and_ends_other_logins() {
    let (alice, owner) = with_alice();
    let (thief, friend) = (login(&owner, "alice", "open sesame").unwrap(), alice.share("", "rwlu"));
    assert!(matches!(set_password(&thief, "alice", None), Err(Error::Invalid(_))));
    assert_eq!(set_password(&thief, "alice", Some("guess")), Err(Error::LoginFailed));
    for name in ["alice", "nobody"] {
        assert_eq!(set_password(&friend, name, Some("open sesame")), lacks("a"));
    }
    set_password(&alice, "alice", Some("open sesame")).unwrap();
    assert_eq!([&alice, &friend, &thief].map(|user| user.find("").is_ok()), [true, true, false]);
    assert!(login(&owner.after_power_cut(0), "alice", "new").is_ok());
    set_password(&owner, "alice", None).unwrap();
    assert_eq!(alice.find(""), refused(Refusal::Revoked));
}

#[test]
fn a_failed_login_is_slow_and_does_not_say_whether_the_name_exists() {
    let (_, mut stranger) = with_alice();
    for (host, name) in [(1, "alice"), (2, "open-sesame")] {
        stranger.caller.address = Some([10, 0, 0, host].into());
        let start = std::time::Instant::now();
        assert_eq!(login(&stranger, name, "guess").err(), Some(Error::LoginFailed));
        assert!(start.elapsed().as_millis() >= 250);
    }
    let failed = stranger.audited("login-failed");
    let fields = |key: &str| serde_json::Value::from_iter(failed.iter().map(|line| line[key].clone()));
    assert_eq!(fields("user"), serde_json::json!(["alice", null]));
    assert_eq!(fields("client"), serde_json::json!(["10.0.0.1", "10.0.0.2"]));
}

#[test]
fn a_flood_of_logins_is_turned_away_rather_than_queued() {
    let (_, stranger) = with_alice();
    let attempt = || op::Login { name: "alice".parse().unwrap(), password: "guess".parse().unwrap() };
    let mut attempts: Vec<_> = (0..100).map(|_| stranger.start(attempt())).collect();
    assert!(matches!(stranger.finish(attempts.remove(99)).unwrap(), Err(Error::TooMany(_))));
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
