//! Finding volumes through a catalog, and `status`.

use std::fs;

use helixfs_wire::Mounts;
use serde_json::{Value, json};

use crate::etcd::Etcd;
use crate::gateways::in_the_end;
use crate::home::{Home, column, says};
use crate::netagent::{Netagent, new_key};
use crate::netagents::Link;
use crate::nfs_client::{JUKEBOX, Nfs};
use crate::relay::Relay;
use crate::server::{Reserved, Server, eventually};

fn user_of(catalog: &str) -> Home {
    let home = Home::new();
    home.write("catalog.toml", catalog);
    home
}

fn member_of(catalog: &str) -> Server {
    Server::running(user_of(catalog), &["serve", "--nfs", "off", "--9p", "off"])
}

fn rows(user: &Home, kind: &str) -> Value {
    user.json("status").as_array().unwrap().iter().filter(|row| row["kind"] == kind).cloned().collect()
}

fn row(rows: &Value, key: &str, value: &str) -> Value {
    rows.as_array().unwrap().iter().find(|row| row[key] == value).unwrap_or_else(|| panic!("{rows}")).clone()
}

/// Makes a volume with the file `f`, and gives a token for it.
fn new_volume(server: &Server, name: &str) -> String {
    server.run(&format!("volume create {name}"));
    server.tell(&format!("put - {name}:/f"), name);
    server.run(&format!("share {name}:/ --rights rwlu")).trim().to_owned()
}

fn move_volume(name: &str, from: &mut Server, to: &mut Server) {
    let folder = format!("volumes/{name}");
    from.kill();
    fs::rename(from.path(&folder), to.path(&folder)).unwrap();
    from.restart();
    to.restart();
}

/// A stock client tries again while a volume is out of reach.
fn read_through(gateway: &Server, token: &str) -> Vec<u8> {
    let mut nfs = Nfs::connect(gateway.nfs);
    let root = in_the_end(|| nfs.mount(&format!("/{token}")).map_err(|_| JUKEBOX)).unwrap();
    let file = in_the_end(|| nfs.lookup(&root, "f")).unwrap();
    in_the_end(|| nfs.read(&file, 0, 100)).unwrap().0
}

#[test]
fn the_servers_of_a_catalog_file_are_searched_and_a_moved_volume_is_remembered() {
    let [mut first, mut second] = [(); 2].map(|()| Server::of_volumes());
    let user = user_of(&format!("join = ['{}', '{}']", first.address(), second.address()));
    let token = new_volume(&first, "moves");
    user.tell("cap add moves", &token);
    let gateway =
        Server::running(Home::new(), &["gateway", "--catalog", user.path("catalog.toml").to_str().unwrap()]);
    assert_eq!(read_through(&gateway, &token), b"moves");

    move_volume("moves", &mut first, &mut second);
    assert_eq!(user.run("cat moves:/f"), "moves");
    assert_eq!(column(&user.json("cap list"), "server"), json!([second.address()]));
    assert_eq!(read_through(&gateway, &token), b"moves");
    says(Home::new().refuse("gateway", ""), "--join, or give a --catalog");
}

#[test]
fn status_lists_near_and_far_volumes_and_says_what_is_wrong() {
    let (link, mut near) = (Link::to(Server::of_volumes()), Server::of_volumes());
    near.run("volume create unheld --quota 1M");
    near.run("cap remove unheld");
    link.add_to(&near, "far");
    let entries = rows(&near, "entry");
    assert_eq!(column(&entries, "name"), json!(["far", "main"]));
    assert_eq!(entries[0]["used"]["objects"], 1);
    for entry in entries.as_array().unwrap() {
        assert!(entry["error"].is_null(), "{entry}");
        assert!(entry["rtt_ms"].as_f64() > Some(0.0) && entry["free"].as_u64() > Some(0), "{entry}");
    }
    let others = rows(&near, "volume");
    assert_eq!(column(&others, "name"), json!(["unheld"]));
    assert!(others[0]["quota"]["bytes"] == 1 << 20 && others[0]["rtt_ms"].is_f64());
    let netagent = |near: &Server| row(&rows(near, "server"), "server", &link.near.address());
    assert_eq!(netagent(&near)["volumes"], json!([entries[0]["volume"]]));
    says(near.run("status"), "\n(unheld) ");

    link.wire.cut();
    link.near.logs("the link is down", 1);
    says(netagent(&near)["error"].as_str().unwrap(), "the link is down");
    link.wire.lead_to(link.near.link_port());
    link.near.logs("the link is up", 2);
    near.kill();
    let all = near.json("status");
    assert!(row(&all, "name", "far")["error"].is_null() && row(&all, "name", "main")["error"].is_string());
    says(row(&rows(&near, "server"), "server", &near.address())["error"].as_str().unwrap(), "cannot reach");
}

#[test]
#[ignore = "needs etcd"]
fn new_and_moved_volumes_are_found_and_what_is_known_outlasts_etcd() {
    let (mut etcd, dead) = (Etcd::plain(), Reserved::new());
    let urls = format!("http://{},{}", dead.address(), etcd.url());
    let (gateway, catalog) =
        (Server::running(Home::new(), &["gateway", "--catalog", &urls]), format!("etcd = '{urls}'"));
    // More than a page of unreadable records come first.
    (0..70).for_each(|number| drop(etcd.control(&format!("put /helixfs/servers/!{number} {{"))));
    let (user, [mut first, mut second]) = (user_of(&catalog), [(); 2].map(|()| member_of(&catalog)));
    let [moves, quiet] = ["moves", "quiet"].map(|name| new_volume(&first, name));
    assert_eq!(read_through(&gateway, &moves), b"moves");
    user.tell("cap add moves", &moves);

    move_volume("moves", &mut first, &mut second);
    assert_eq!(read_through(&gateway, &moves), b"moves");
    assert_eq!(user.run("cat moves:/f"), "moves");
    eventually(|| column(&rows(&user, "server"), "error") == json!([null, null]));
    assert_eq!(rows(&user, "volume").as_array().unwrap().len(), 3);
    user.tell("cap add quiet", &quiet);
    assert_eq!(user.tell("cp quiet:/f moves:/copy", ""), "");

    etcd.kill();
    eventually(|| gateway.log().contains("cannot watch etcd"));
    assert_eq!(read_through(&gateway, &quiet), b"quiet");
    assert_eq!(user.run("cat moves:/copy"), "quiet");
    says(rows(&user, "catalog")[0]["error"].as_str().unwrap(), "refused");
    second.restart();
    let late = new_volume(&first, "late");
    says(user_of(&catalog).refuse("cap add late", &late), "etcd cannot say");

    fs::remove_dir_all(etcd.folder.path("data")).unwrap();
    etcd.restart();
    assert_eq!(read_through(&gateway, &late), b"late");
    let registered = || etcd.control("get --prefix /helixfs/servers/ --keys-only").split_whitespace().count();
    eventually(|| registered() == 2);
    second.kill();
    eventually(|| registered() == 1);
    etcd.control("del --prefix /helixfs/");
    eventually(|| registered() == 1);
}

#[test]
#[ignore = "needs etcd"]
fn a_netagent_registers_far_volumes_and_a_record_is_only_a_hint() {
    let (etcd, key, far, impostor) = (Etcd::plain(), new_key(), Server::of_volumes(), Server::of_volumes());
    let near = Netagent::start(&key, &format!("--accept 0 --catalog {}", etcd.url()));
    let _far =
        Netagent::start(&key, &format!("--dial {} --join {} --offer there", near.link_port(), far.native));
    let token = new_volume(&far, "there");
    let id = &far.json("cap show there")["volume"];
    let lie = json!({"address": impostor.address(), "volumes": [{"name": "there", "id": id}]});
    etcd.control(&format!("put /helixfs/servers/impostor {lie}"));
    eventually(|| etcd.control("get --prefix /helixfs/").matches("there").count() == 2);

    let user = user_of(&format!("etcd = '{}'", etcd.url()));
    user.tell("cap add there", &token);
    assert_eq!(column(&user.json("cap list"), "server"), json!([near.address()]));

    far.tell("user add there alice", "password");
    impostor.tell("user add main alice", "password");
    says(user.refuse("login alice", "password"), "name those that may");
    let identity =
        row(&rows(&user, "server"), "server", &near.address())["identity"].as_str().unwrap().to_owned();
    let line = format!("login alice --server {} --identity {identity}", near.address());
    says(user.tell(&line, "password"), "Logged in to alice.there:/");
    assert_eq!(impostor.audited("login"), json!([]));
}

#[test]
#[ignore = "needs etcd and openssl"]
fn etcd_may_want_tls_a_certificate_and_a_password() {
    let mut etcd = Etcd::with_tls();
    for line in [
        "user add root:root",
        "user grant-role root root",
        "user add fleet:secret",
        "role add fleet",
        "role grant-permission fleet readwrite --prefix /lab/",
        "user grant-role fleet fleet",
        "auth enable",
    ] {
        etcd.control(line);
    }
    let (folder, url) = (etcd.folder.path(""), etcd.url());
    fs::write(folder.join("password"), "secret\r\n").unwrap();
    fs::write(folder.join("wrong"), "hunter2").unwrap();
    let catalog = format!(
        "etcd = '{url}'\nprefix = '/lab'\nca_file = '{0}ca.pem'\ncert_file = '{0}client.pem'\nkey_file = '{0}client.key'\n\
         user = 'fleet'\npassword_file = '{0}password'\n",
        folder.display()
    );
    let (server, gateway) = (member_of(&catalog), Server::running(user_of(&catalog), &["gateway"]));
    assert_eq!(read_through(&gateway, &new_volume(&server, "first")), b"first");
    // A restart of etcd ends every login.
    etcd.restart();
    assert_eq!(read_through(&gateway, &new_volume(&server, "second")), b"second");

    let without = |keys: &[&str]| {
        Vec::from_iter(catalog.lines().filter(|line| !keys.iter().any(|key| line.starts_with(key))))
            .join("\n")
    };
    for (mistaken, cause) in [
        (catalog.replace("/password", "/wrong"), "authentication failed"),
        (catalog.replace("/lab", "/other"), "permission denied"),
        (catalog.replace("/ca.pem", "/foreign.pem"), "UnknownIssuer"),
        (catalog.replace("/client.", "/named."), "CommonName"),
        (catalog.replace("/client.key", "/named.key"), "does not fit"),
        (without(&["user", "password"]), "wants a login"),
        (without(&["cert", "key"]), "Certificate"),
    ] {
        let error = rows(&user_of(&mistaken), "catalog")[0]["error"].to_string();
        assert!(error.contains(cause) && !error.contains("hunter2"), "no `{cause}` in {error}");
    }
    says(user_of(&catalog.replace("/ca.pem", "/gone")).refuse("gateway", ""), "/gone: No such file");
}

#[test]
#[ignore = "needs etcd"]
fn a_member_of_etcd_that_hangs_is_left_and_a_damaged_record_is_repaired() {
    let etcd = Etcd::plain();
    let hangs = Relay::to(etcd.port());
    let catalog = format!("etcd = ['http://{}', '{}']", hangs.address(), etcd.url());
    let (server, gateway) = (member_of(&catalog), Server::running(user_of(&catalog), &["gateway"]));
    assert_eq!(read_through(&gateway, &new_volume(&server, "first")), b"first");
    hangs.lose_answers();
    assert_eq!(read_through(&gateway, &new_volume(&server, "second")), b"second");

    let key = etcd.control("get --prefix /helixfs/ --keys-only");
    etcd.control(&format!("put {} spoilt", key.trim()));
    eventually(|| etcd.control("get --prefix /helixfs/").contains("second"));
}

#[test]
fn mount_lines_name_what_the_volumes_own_server_says() {
    let server = Server::running(Home::new(), &["serve", "--9p", "off"]);
    let (token, user, relay) = (server.share("", "r"), Home::new(), Relay::to(server.native));
    user.add_cap("main", &relay.address(), &token);
    // On a second connection, another server could have answered.
    assert_eq!(relay.connections(), 1);
    says(user.tell("share main:/", ""), &format!("port={},", server.nfs));

    let ninep = ([192, 0, 2, 1], 2).into();
    let mounts = |nfs: [u8; 4]| Mounts { nfs: Some((nfs, 1).into()), ninep: vec![ninep], non_exhaustive: () };
    assert_eq!(mounts([0; 4]).as_reached_at(Some([192, 0, 2, 9].into())), mounts([192, 0, 2, 9]));

    let link = Link::to(Server::start());
    link.add_to(&user, "far");
    says(user.tell("share far:/", ""), "GATEWAY");
}

#[test]
fn status_shows_an_administrator_a_volume_whose_id_is_lost() {
    let mut server = Server::of_volumes();
    server.run("volume create lost");
    server.run("cap remove lost");
    server.kill();
    server.damage_both("volumes/lost/volume");
    server.restart();
    assert!(row(&rows(&server, "volume"), "name", "lost")["error"].is_string());
}

#[test]
#[ignore = "needs etcd"]
fn a_restored_volume_stops_its_original_and_one_with_a_new_name_does_not() {
    let etcd = Etcd::plain();
    let original = Server::configured("", &["--catalog", &etcd.url()]);
    original.run("backup main --to shelf");
    let restored = |flags: &str| {
        let home = Home::new();
        home.run(&format!("restore --from {} {flags}", original.path("shelf").display()));
        Server::at_home(home, "", &["--catalog", &etcd.url()])
    };
    let drill = restored("--as drill");
    assert_ne!(drill.json("cap show drill")["volume"], original.json("cap show main")["volume"]);
    original.put("f", b"text");
    let successor = restored("--keep-shares");
    eventually(|| original.log().contains("taken the volume over"));
    successor.put("g", b"text");
}
