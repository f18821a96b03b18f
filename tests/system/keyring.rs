//! Passing capabilities on: `cap`, `link`, `grants` and `cp`.

use serde_json::json;

use crate::home::{column, says};
use crate::server::{Server, forged, noise};

#[test]
fn a_token_is_checked_kept_shown_and_forgotten() {
    let server = Server::start();
    let token = server.run("share main:/ --rights rw --as 5:6 --expires 2999-01-01");
    let home = server.holder(&token);
    let shown = home.json("cap show main");
    assert_eq!(["rights", "as", "expires"].map(|key| &shown[key]), ["rw", "5:6", "2999-01-01T00:00:00Z"]);
    assert!(!(home.run("cap list") + &home.run("cap show main")).contains("hx1"));
    assert_eq!(home.run("cap show main --token"), token);

    says(home.refuse("cap add main", &server.share("", "r")), "--force");
    says(home.refuse("cap add forged", &forged(&token)), "not issued");
    says(home.refuse("cap add foreign", &Server::start().share("", "r")), "name its server with --server");
    let refusal = home.refuse(&format!("cap add {}", token.trim()), "");
    assert!(refusal.contains("must not be an argument") && !refusal.contains(token.trim()));
    home.tell("cap add found", &server.share("", "r"));
    home.run("cap remove main");
    assert_eq!(column(&home.json("cap list"), "name"), json!(["found"]));
}

#[test]
fn grants_is_a_tree_of_who_passed_what_on_and_revoking_goes_down_it() {
    let server = Server::start();
    server.run("mkdir -p main:/a/b");
    let first = server.holder(&server.share("a", "rw"));
    server.share("", "r");
    let second = server.holder(&first.share("b", "r"));
    says(second.refuse("share main:/ --rights rw", ""), "lacks the rights `w`");

    let grants = server.json("grants main:/");
    let expected = [json!(["main:2", "main:4", "main:3"]), json!([0, 1, 0]), json!(["/a", "/a/b", "/"])];
    assert_eq!(["id", "depth", "path"].map(|key| column(&grants, key)), expected);
    assert_eq!([0, 1, 2].map(|row| grants[row]["last_used"].is_string()), [true, true, false]);
    says(server.run("grants main:/"), "\n  main:4 ");
    assert_eq!(column(&first.json("grants main:/"), "path"), json!(["/b"]));

    says(server.tell("revoke main:2", ""), "and 1 derived from it");
    says(second.refuse("ls main:/", ""), "revoked");
    assert_eq!(column(&server.audited("grant"), "by"), json!([1, 1, 2]));
    assert_eq!(column(&server.audited("revoke"), "ended"), json!([2]));
    assert_eq!(column(&server.audited("refused"), "grant"), json!([4]));
}

#[test]
fn a_link_masks_rights_may_form_a_loop_and_is_removed_alone() {
    let server = Server::start();
    server.run("mkdir main:/data main:/team");
    server.put("data/f", b"text");
    server.run("link main:/data main:/team");
    server.run("link main:/team main:/team/again --rights rwlu");
    let member = server.holder(&server.share("team", "rwlu"));
    assert_eq!(member.cat("again/again/again/data/f"), b"text");
    says(member.refuse("put - main:/again/data/f", "new"), "read-only");
    assert_eq!(member.run("ls -R main:/"), "again\ndata\ndata/f\n");
    assert_eq!(column(&server.json("grants main:/data"), "link_path"), json!(["/team/data"]));

    server.run("rm -r main:/team");
    assert_eq!(server.run("ls -R main:/"), "data\ndata/f\n");
    assert_eq!(server.json("grants main:/data"), json!([]));
    server.run("volume create other");
    says(server.refuse("link main:/data other:/", ""), "stays within one volume");
}

#[test]
fn cp_shares_blocks_within_a_volume_and_moves_them_between_two() {
    let (server, data) = (Server::start(), noise(1, (20 << 20) + 1));
    server.run("mkdir -p main:/tree/inner");
    server.put("tree/inner/f", &data);
    let files = || server.names_in("volumes/main").len();
    let before = files();
    (0..3).for_each(|number| drop(server.run(&format!("cp main:/tree main:/copy-{number}"))));
    assert_eq!(files(), before, "a copy took a further segment");
    server.put("tree/inner/f", b"changed");
    assert!(server.cat("copy-2/inner/f") == data);

    server.run("volume create other");
    server.run("cp main:/copy-1 other:/");
    server.run("cp other:/copy-1/inner/f main:/tree/inner");
    assert!(server.cat("tree/inner/f") == data);
    server.run("cp main:/tree main:/tree/inner");
    assert_eq!(
        server.run("ls -R main:/tree"),
        "inner\ninner/f\ninner/tree\ninner/tree/inner\ninner/tree/inner/f\n"
    );
}
