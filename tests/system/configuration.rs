//! Where settings come from, the samples, and the signals.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::etcd::Etcd;
use crate::gateways::in_the_end;
use crate::home::{Home, says, succeeded};
use crate::http::metric;
use crate::nfs_client::{ACCES, Nfs, try_mount};
use crate::ninep_client::{EXCLUSIVE, LOCK, NineP, WAIT, lock, write};
use crate::process::Process;
use crate::server::{Reserved, Server, eventually, is_closed};
use crate::{instances, transactions};

/// What a server logs if it gives up on requests when it stops.
const CUT_SHORT: &str = "stopping before all requests were answered";

fn export(name: &str) -> String {
    format!("[[export]]\nname = '{name}'\npath = '/{name}'\nfrom = '127.0.0.1'\n")
}

pub fn sample(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("config").join(name)).unwrap()
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let variables = [("HELIXFS_VOLUME", "inherited"), ("HELIXFS_DATA", "inherited"), ("HELIXFS_SCRATCH", "")];
    let home = Home::with(variables.map(|(name, value)| (name, value.into())).into());
    let file = "volume = 'written'\ndata = 'written'\nscratch = 'given'";
    let server = Server::at_home(home, file, &["--volume", "given"]);
    assert!(server.path("inherited/given/volume").exists());
    assert_eq!(server.process().fact("scratch").unwrap(), "given");

    let home = Home::with(vec![("HELIXFS_LOG", "inof".into())]);
    says(home.refuse("serve", ""), "cannot use HELIXFS_LOG: there is no such level; did you mean `info`?");
}

#[test]
fn config_check_names_a_mistake_with_its_line_and_makes_nothing() {
    let home = Home::new();
    let check = |text: &str| {
        home.write("a.toml", text);
        let output = home.attempt("config check a.toml", b"");
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    assert_eq!(check(&export("pub")), (true, "a.toml is valid for `helixfs serve`.\n".into()));
    let expected = "helixfs: cannot use a.toml: line 2: unknown key `lisen`; did you mean `listen`?\n";
    assert_eq!(check("# A comment\nlisen = '1'"), (false, expected.into()));
    says(check("role = 'gateway'\nkey_file = 'absent.key'").1, "absent.key");
    says(check("lease = '7s'").1, "`lease` must be 8s or more unless NFS is off");
    says(check("role = 'gateway'\nlease = '7s'").1, "`lease` must be 8s or more unless NFS is off");
    assert!(check("lease = '7s'\nnfs = 'off'").0 && check("lease = '8s'").0);
    says(check("role = 'netagent'").1, "It lacks `key_file`");
    assert_eq!(fs::read_dir(home.path("")).unwrap().count(), 1);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = format!("# Größe\nvolume = 'saved'\n{}", export("pub")).replace('\n', "\r\n");
    let wide =
        |order: fn(u16) -> [u8; 2]| Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(order));
    for bytes in [format!("\u{feff}{text}").into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        let home = Home::new();
        home.write("helixfs.toml", bytes);
        let server = Server::running(home, &["serve"]);
        assert!(Nfs::connect(server.nfs).mount("/pub").is_ok());
        assert_eq!(server.run("ls saved:/"), "pub\n");
    }
}

#[test]
fn a_token_means_the_same_however_it_was_pasted() {
    let server = Server::start();
    let token = server.share("", "r");
    let wide = Vec::from_iter(format!("\u{feff}{token}\r\n").encode_utf16().flat_map(u16::to_le_bytes));
    let typed = [
        token.to_uppercase(),
        format!("\"{token}\"\n"),
        format!(" '{token}'\r\n"),
        format!("\u{feff}{token}"),
    ];
    for (number, input) in typed.map(String::into_bytes).into_iter().chain([wide]).enumerate() {
        let line = format!("cap add cap{number} --server localhost:{}", server.native);
        succeeded(server.attempt(&line, &input));
        assert_eq!(server.token_of(&format!("cap{number}")), token);
    }
}

#[test]
fn sighup_takes_up_exports_and_log_levels_and_a_bad_file_changes_nothing() {
    let server = Server::configured(&[export("kept"), export("old")].concat(), &[]);
    let reload = |text: String, outcome: &str| {
        let earlier = server.log().len();
        server.write("helixfs.toml", text);
        server.process().signal(Signal::HUP);
        eventually(|| server.log()[earlier..].contains(outcome));
    };
    let mut nfs = Nfs::connect(server.nfs);
    let [kept, old] = ["/kept", "/old"].map(|name| nfs.mount(name).unwrap());
    assert!(nfs.mount("/new").is_err() && !server.log().contains("answered a call"));

    let both = [export("kept"), export("new")].concat();
    reload(format!("log = 'trace'\n{both}"), "reloaded the configuration\n");
    assert!(nfs.mount("/new").is_ok() && nfs.mount("/old").is_err());
    assert_eq!((nfs.lookup(&kept, "."), nfs.lookup(&old, ".")), (Ok(kept), Err(ACCES)));
    says(server.log(), "answered a call");

    reload("[[exprot]]".into(), "did you mean `export`?");
    let [kept, new] = ["/kept", "/new"].map(|name| nfs.mount(name).unwrap());
    server.run("volume create other");
    reload(format!("volume = 'other'\n{both}"), "keys=\"volume\"");
    assert_eq!([nfs.mount("/kept"), nfs.mount("/new")], [Ok(kept), Ok(new.clone())]);
    // An export that cannot be changed stays as it was, and does not keep another export from ending.
    reload(export("new") + "volume = 'absent'", "there is no volume `absent`");
    assert!(nfs.mount("/new") == Ok(new) && nfs.mount("/kept").is_err());
    reload(format!("lease = '1m'\n{both}"), "except for keys that take a restart keys=\"lease\"");
    let log = server.log();
    assert!(nfs.mount("/new").is_ok() && server.log() == log);
}

#[test]
fn a_lock_or_a_commit_in_doubt_delays_only_a_new_export() {
    let server = Server::configured(&export("kept"), &[]);
    let holder = instances::hold(&server, "main:/ --mode wx --lock-only", "true");
    server.write("helixfs.toml", export("kept") + &export("new"));
    server.process().signal(Signal::HUP);
    eventually(|| server.log().contains("reloaded"));
    assert!(server.log().contains("cannot export `new`") && !server.log().contains("`kept`"));
    succeeded(holder.wait_with_output().unwrap());
    eventually(|| ["/kept", "/new"].iter().all(|name| Nfs::connect(server.nfs).mount(name).is_ok()));

    transactions::stranded()[1].with(|server| {
        server.restart_with(&export("account"));
        says(server.log(), "cannot export `account`: locked by the transaction");
        says(server.run("txn list"), "in-doubt");
    });
}

#[test]
fn an_export_keeps_its_handles_if_its_networks_are_reordered_and_returns_with_its_volume() {
    let on_second =
        |from: &str| format!("[[export]]\nname = 'pub'\nvolume = 'second'\npath = '/'\nfrom = {from}");
    let mut server = Server::start();
    server.run("volume create second");
    server.restart_with(&on_second("['::1', '127.0.0.1']"));
    let root = Nfs::connect(server.nfs).mount("/pub").unwrap();
    server.kill();
    server.write("helixfs.toml", on_second("['127.0.0.1', '::1']"));
    let [mark, aside] = ["volumes/second/mark", "mark"].map(|file| server.path(file));
    fs::rename(&mark, &aside).and_then(|()| fs::create_dir(&mark)).unwrap();
    server.restart();
    assert!(Nfs::connect(server.nfs).mount("/pub").is_err());
    fs::remove_dir(&mark).and_then(|()| fs::rename(&aside, &mark)).unwrap();
    server.run("check second --repair");
    eventually(|| Nfs::connect(server.nfs).mount("/pub").as_ref() == Ok(&root));
}

#[test]
fn sigterm_does_not_wait_for_the_holder_of_an_instance_or_its_rival() {
    let mut server = Server::with_file("", b"old");
    let holder = instances::hold(&server, "main:/f --mode wx", "true");
    let rival = server.command("open main:/f --mode wx --wait 1h -- true".split(' ')).spawn().unwrap();
    eventually(|| metric(server.http, "volume_lock_waiters", &[]) == Some(1.0));
    assert!(server.terminate() && !server.log().contains(CUT_SHORT), "{}", server.log());
    for mut client in [holder, rival] {
        client.kill().and_then(|()| client.wait()).unwrap();
    }
}

#[test]
fn sigterm_answers_what_is_under_way() {
    let mut server = Server::with_file("", b"old");
    let token = server.share("", "rw");
    let [mut holder, mut waiter] = [(); 2].map(|()| NineP::with_file_open(&server, &token));
    assert!(holder.try_lock());
    waiter.send(5, &lock(1, EXCLUSIVE, WAIT));
    waiter.ask(write(1, 0, b"new")).unwrap();

    // The idle connection ends first, which frees its lock.
    server.process().signal(Signal::TERM);
    assert_eq!(waiter.next_reply(), (5, LOCK + 1));
    assert!(is_closed(&mut holder.0) && is_closed(&mut waiter.0));
    // Otherwise the server would wait for these connections, and make a periodic sync meanwhile.
    drop((holder, waiter));
    assert!(server.wait_for_end() && !server.log().contains(CUT_SHORT));
    server.restart();
    assert_eq!(server.cat("f"), b"new");
}

#[test]
fn the_sample_for_one_machine_serves_with_all_of_its_settings_switched_on() {
    let (home, text) = (Home::new(), sample("one-machine/helixfs.toml"));
    let text = text.replace("/var/lib/helixfs/", "sample-").replace("/mnt/", "");
    home.write("as-shipped.toml", &text);
    home.run("config check as-shipped.toml");
    let switch_on = |line: &'_ str| {
        line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned()
    };
    home.run("backup keygen backup.key");
    let text = Vec::from_iter(text.lines().map(switch_on)).join("\n");
    let server = Server::at_home(home, &text, &["--portmapper", "off"]);
    assert!(try_mount(&server, "pub").is_ok() && server.path("sample-volumes/main/volume").exists());
    eventually(|| metric(server.http, "backup_time_seconds", &[]) > Some(0.0));
}

#[test]
fn the_samples_for_two_lans_let_the_office_mount_the_labs_volume() {
    let (store, home, office) = (Server::configured("volume = 'results'", &[]), Home::new(), Reserved::new());
    home.run("netagent keygen link.key");
    let start = |name: &str, text: String, flags: &str| {
        home.write(name, text);
        let command = home.command(format!("netagent --config {name}{flags}").split(' '));
        Process::start(command, home.path(&format!("{name}.log")))
    };
    let flags = format!(" --accept 0 --listen {}", office.port());
    let near = start("office", sample("two-lans/office-netagent.toml"), &flags);
    let lab = sample("two-lans/lab-netagent.toml").replace("store.lab.example", &store.address());
    let _far = start("lab", lab.replace("office.example:7422", &near.fact("link").unwrap()), "");
    let desk = Home::new();
    let text = sample("two-lans/office-gateway.toml").replace("office.example", &office.address());
    desk.write("helixfs.toml", text);
    let (gateway, token) = (Server::running(desk, &["gateway"]), store.run("share results:/"));
    in_the_end(|| try_mount(&gateway, &token)).unwrap();
}

#[test]
#[ignore = "needs etcd"]
fn the_samples_for_a_fleet_let_a_gateway_find_a_server() {
    let etcd = Etcd::with_tls();
    let start = |name: &str, command: &str| {
        let (home, catalog) = (Home::new(), sample("fleet/catalog.toml"));
        let is_login = |line: &&str| line.starts_with("user") || line.starts_with("password_file");
        let catalog = Vec::from_iter(catalog.lines().filter(|line| !is_login(line))).join("\n");
        let catalog = (1..=3).fold(catalog, |text, member| {
            text.replace(&format!("https://etcd{member}.example:2379"), &etcd.url())
        });
        home.write("catalog.toml", catalog);
        for file in ["ca.pem", "client.pem", "client.key"] {
            fs::copy(etcd.folder.path(file), home.path(&format!("etcd-{file}"))).unwrap();
        }
        let text = sample(&format!("fleet/{name}.toml")).replace("/var/lib/helixfs/", "");
        home.write("helixfs.toml", text);
        // The ports are read from the start of the log, which must be text.
        Server::running(home, &[command, "--log-format", "text"])
    };
    let (store, gateway) = (start("server", "serve"), start("gateway", "gateway"));
    let token = store.run("share builds:/");
    in_the_end(|| try_mount(&gateway, &token)).unwrap();
}
