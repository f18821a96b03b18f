//! `/metrics`, `/healthz`, the status page and the log.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::browser::Browser;
use crate::home::{Home, says, succeeded};
use crate::http::{Answer, get, metric, request};
use crate::netagent::{Netagent, new_key};
use crate::nfs_client::{ACCES, NOENT, Nfs, try_mount};
use crate::nfs4_client::Session;
use crate::ninep_client::NineP;
use crate::process::Process;
use crate::server::{Reserved, Server, connect, eventually, forged, noise};
use crate::{instances, mirrors, transactions};

/// A server for which there is every metric but a netagent's, with the mirror and the mount that some need.
fn with_everything() -> (Server, Server, NineP) {
    let config = "[[archive]]\nurl = 'cold'\nlocal_limit = '1G'\n[[backup]]\nto = 'backups'\nevery = '1h'";
    let (server, spare) = (Server::configured(config, &[]), mirrors::spare_server(&[]));
    server.administer(&spare);
    server.put("secret-name", b"text");
    server.run("quota main --bytes 1G --objects 1000");
    server.run(&format!("mirror add main --to {}", spare.address()));
    let token = server.run("share main:/ --rights rwlu --label secret-label");
    let mut mount = NineP::attached(&server, token.trim());
    mount.open(1, &["secret-name"], 0).unwrap();
    eventually(|| metric(server.http, "mirror_lag_seconds", &[]).is_some());
    (server, spare, mount)
}

#[test]
fn calls_errors_latency_bytes_and_syncs_are_counted_for_each_operation() {
    let server = Server::start();
    let (token, count) =
        (server.share("", "rwlu"), |name, labels: &[&str]| metric(server.http, name, labels));
    let (mut nfs, root) = Nfs::mounted(&server, &token);
    let file = nfs.create(&root, "f").unwrap();
    let syncs = count("volume_syncs_total", &[]).unwrap();
    (0..3).for_each(|piece| drop(nfs.write(&file, piece * 1000, &[1; 1000], 2).unwrap()));
    assert_eq!((nfs.lookup(&root, "absent"), nfs.lookup(&root, "f").is_ok()), (Err(NOENT), true));
    let mut ninep = NineP::with_file_open(&server, &token);
    assert_eq!(ninep.read(1, 0, 700).unwrap().len(), 700);
    assert_eq!(Session::new(server.nfs, "client").find(&format!("{token}/absent")), Err(NOENT));

    for (name, protocol, operation, expected) in [
        ("calls_total", "nfs3", "write", 3.0),
        ("call_duration_seconds_count", "nfs3", "write", 3.0),
        ("call_errors_total", "nfs3", "write", 0.0),
        ("calls_total", "nfs3", "lookup", 2.0),
        ("call_errors_total", "nfs3", "lookup", 1.0),
        ("calls_total", "9p", "read", 1.0),
        ("call_errors_total", "nfs4", "lookup", 1.0),
        ("calls_total", "native", "share", 1.0),
    ] {
        let labels = [&*format!("protocol=\"{protocol}\""), &format!("operation=\"{operation}\"")];
        assert_eq!(count(name, &labels), Some(expected), "{name} {labels:?}");
    }
    assert!(count("call_duration_seconds_sum", &["\"write\""]).unwrap() > 0.0);
    assert_eq!(count("volume_written_bytes_total", &[]), Some(3000.0));
    assert_eq!(count("volume_read_bytes_total", &[]), Some(700.0));
    assert!(count("received_bytes_total", &["\"nfs\""]).unwrap() > 3000.0);
    assert!(count("volume_syncs_total", &[]).unwrap() >= syncs + 3.0);
    assert_eq!(server.json("volume list")[0]["used"]["bytes"], count("volume_used_bytes", &[]).unwrap());
    assert_eq!(count("connections", &["\"9p\""]), Some(1.0));
    drop(ninep);
    eventually(|| count("connections", &["\"9p\""]).is_none());
}

#[test]
fn locks_refusals_and_transactions_in_doubt_are_counted() {
    let server = Server::start();
    let (token, count) =
        (server.share("", "rwlu"), |name, label| metric(server.http, name, &[label]).unwrap());
    ["f", "g"].iter().for_each(|name| server.put(name, b"text"));
    let holder = instances::hold(&server, "main:/g --mode wx", "true");
    let mut ninep = NineP::with_file_open(&server, &token);
    assert!(ninep.try_lock());
    assert_eq!(["instance", "byte_range"].map(|kind| count("volume_locks", kind)), [1.0, 1.0]);
    succeeded(holder.wait_with_output().unwrap());
    assert_eq!(count("volume_locks", "instance"), 0.0);

    assert_eq!(count("refused_capabilities_total", ""), 0.0);
    assert_eq!(try_mount(&server, &forged(&token)), Err(ACCES));
    assert_eq!(count("refused_capabilities_total", ""), 1.0);

    let in_doubt = |server: &mut Server| metric(server.http, "volume_transactions_in_doubt", &[]).unwrap();
    assert_eq!(transactions::stranded().each_ref().map(|bank| bank.with(in_doubt)), [0.0, 1.0]);
}

#[test]
fn the_manual_lists_every_metric_and_no_route_shows_a_token_or_a_name() {
    let (server, spare, _mount) = with_everything();
    let text = get(server.http, "/metrics").body + &get(spare.http, "/metrics").body;
    let served = text.lines().filter_map(|line| line.strip_prefix("# TYPE helixfs_")?.split(' ').next());
    let manual = include_str!("../../docs/reference/metrics.md").split("| Metric |").nth(1).unwrap();
    let rows = manual.lines().take_while(|line| !line.is_empty()).filter_map(|line| line.split('|').nth(1));
    let listed = rows.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    assert_eq!(BTreeSet::from_iter(served.chain(["link_up"])), BTreeSet::from_iter(listed));
    for Answer { status, body: page, .. } in ["/", "/metrics", "/healthz"].map(|path| get(server.http, path))
    {
        assert!(status != 404 && !page.contains("hx1") && !page.contains("secret"), "{page}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_metrics_of_each_kind_of_process() {
    let ((server, spare, _mount), port) = (with_everything(), Reserved::new());
    let gateway = Server::gateway(&[server.native], &[]);
    let _netagent = Netagent::start(&new_key(), &format!("--accept 0 --http {}", port.port()));
    let _mounted = Nfs::mounted(&gateway, &server.share("", "r"));
    for port in [server.http, spare.http, gateway.http, port.port()] {
        let (text, mut command) = (get(port, "/metrics").body, Command::new("promtool"));
        says(&text, "helixfs_healthy");
        let mut check =
            command.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        check.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        succeeded(check.wait_with_output().unwrap());
    }
}

#[test]
fn healthz_fails_while_a_volume_or_the_link_is_down() {
    let health = |port| Some(get(port, "/healthz")).map(|answer| (answer.status, answer.body)).unwrap();
    let mut server = Server::start();
    server.run("volume create second");
    assert_eq!(health(server.http), (200, "ok\n".into()));
    server.kill();
    server.damage_both("volumes/second/volume");
    server.restart();
    assert_eq!(health(server.http), (503, "second: down\n".into()));
    assert_eq!(["main", "second"].map(|name| metric(server.http, "volume_up", &[name]).unwrap()), [1.0, 0.0]);

    let (key, port) = (new_key(), Reserved::new());
    let near = Netagent::start(&key, &format!("--accept 0 --http {}", port.port()));
    assert_eq!(health(port.port()), (503, "the link is down\n".into()));
    let _far = Netagent::start(&key, &format!("--dial 127.0.0.1:{}", near.link_port()));
    eventually(|| health(port.port()).0 == 200);
    assert_eq!(metric(port.port(), "link_up", &[]), Some(1.0));
}

#[test]
fn http_changes_nothing_and_outlasts_junk_and_idle_connections() {
    let server = Server::start();
    assert_eq!(request(server.http, "POST", "/", "").status, 405);
    assert_eq!(get(server.http, "/../volumes/main/volume").status, 404);
    says(get(server.http, "/").headers, "content-security-policy: default-src 'none'");
    let _ = connect(server.http).write_all(&noise(1, 200_000));
    let _idle = Vec::from_iter((0..200).map(|_| connect(server.http)));
    assert_eq!(get(server.http, "/healthz").status, 200);
}

#[test]
fn the_log_is_silent_through_ordinary_work_and_ordinary_errors() {
    let mut server = Server::start();
    let (at_start, token) = (server.log(), server.share("", "rwlu"));
    server.put("f", &noise(1, 3 << 20));
    let (mut nfs, root) = Nfs::mounted(&server, &token);
    assert_eq!(nfs.lookup(&root, "absent"), Err(NOENT));
    NineP::with_file_open(&server, &token).read(1, 0, 100).unwrap();
    says(server.refuse("mkdir main:/f", ""), "already in use");
    ["/", "/metrics", "/absent"].iter().for_each(|path| drop(get(server.http, path)));
    assert!(server.terminate());
    assert_eq!(server.log(), at_start);
}

#[test]
fn each_line_of_a_json_log_is_json() {
    let (home, nfs) = (Home::new(), Reserved::new());
    let line = format!("serve --log-format json --listen 0 --9p off --nfs {}", nfs.port());
    let process = Process::start(home.command(line.split(' ')), home.path("log"));
    assert!(Nfs::connect(nfs.port()).mount(&format!("/{}", forged(&home.share("", "r")))).is_err());
    let events =
        |log: String| Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let last = events(process.log()).pop().unwrap();
    assert_eq!(
        ["level", "message", "client"].map(|key| &last[key]),
        ["WARN", "refused a capability", "127.0.0.1"]
    );
    for (flags, cause) in
        [("--log off", "another server is using it"), ("--config absent", "cannot use absent")]
    {
        says(events(home.refuse(&format!("{line} {flags}"), ""))[0]["message"].as_str().unwrap(), cause);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_status_page_follows_mounts_traffic_and_servers_in_a_browser() {
    let mut other = Server::configured("volume = 'far'", &[]);
    let mut server = Server::configured("", &["--join", &other.address()]);
    let origin = format!("http://127.0.0.1:{}/", server.http);
    let browser = Browser::at(&origin);
    browser.evaluate("window.isFirstLoad = true");
    assert_eq!([browser.text("header .state"), browser.text("#mounts p")], ["Healthy", "None"]);
    eventually(|| browser.text("#volumes").contains("far"));

    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    let file = nfs.create(&root, "secret-name").unwrap();
    let lines = "[...document.querySelectorAll('#plots svg')].map(plot => [...plot.querySelectorAll('path')]";
    eventually(|| {
        nfs.write(&file, 0, &[1; 1 << 20], 0).unwrap();
        browser.evaluate(&format!("{lines}.some(line => line.getBBox().height > 0))"))
            == json!([true, true, true])
    });
    eventually(|| browser.text("#mounts").contains("NFSv3") && browser.text("#volumes").contains("1.0 MiB"));
    assert!(!browser.evaluate("document.documentElement.outerHTML").to_string().contains("secret"));

    other.kill();
    eventually(|| browser.text("#servers").contains("does not answer"));
    assert_eq!(browser.text("header .state"), "Needs a look");
    says(browser.text(".advice"), &other.address());
    let outside =
        format!("performance.getEntriesByType('resource').filter(it => !it.name.startsWith('{origin}'))");
    assert_eq!([browser.evaluate(&outside), browser.complaints()], [json!([]), json!([])]);

    let is_lost = || browser.evaluate("document.getElementById('lost').checkVisibility()") == true;
    assert!(!is_lost());
    server.kill();
    eventually(is_lost);
    server.restart();
    eventually(|| !is_lost());
    assert_eq!(browser.evaluate("window.isFirstLoad"), true);
}

#[test]
fn a_web_page_cannot_read_the_status_under_a_name_of_its_own() {
    use std::io::{Read, Write};
    let server = Server::configured("http_names = ['files.example']", &[]);
    let status = |host| {
        let (mut stream, mut line) = (crate::server::connect(server.http), [0; 12]);
        write!(stream, "GET /metrics HTTP/1.1\r\nHost: {host}\r\n\r\n").unwrap();
        stream.read_exact(&mut line).map(|()| String::from_utf8_lossy(&line[9..]).into_owned()).unwrap()
    };
    let hosts = ["other.example", "localhost.other.example", "Files.example:80", "localhost", "[::1]:7"];
    assert_eq!(hosts.map(status), ["421", "421", "200", "200", "200"]);
    let wrong_port = server.refuse(&format!("login alice --server 127.0.0.1:{}", server.http), "secret");
    crate::home::says(wrong_port, "is a web server");
}
