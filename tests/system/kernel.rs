//! Linux's own NFS and 9P clients, in QEMU. The scripts are in `tests/kernel`, and mount with the
//! very lines that `helixfs share` prints.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::server::{BINARY, Server, noise};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kernel");

struct Guest {
    server: Server,
}

impl Guest {
    fn new() -> Self {
        let server = Server::start();
        fs::create_dir(server.path("exchange")).unwrap();
        Self { server }
    }

    /// Lets the script mount a new share as `NAME`, and returns its token.
    fn offer(&self, name: &str, share: &str) -> String {
        let output = self.server.attempt(&format!("share {share}"), b"");
        fs::write(self.server.path(&format!("exchange/{name}.share")), &output.stderr).unwrap();
        String::from_utf8(crate::server::succeeded(output)).unwrap()
    }

    fn result(&self, name: &str) -> String {
        fs::read_to_string(self.server.path(&format!("exchange/{name}"))).unwrap()
    }

    /// Runs a script to its successful end, calling `oblige` for each thing that it asks of the host.
    fn run(&mut self, script: &str, argument: &str, mut oblige: impl FnMut(&mut Server, &str)) {
        let (exchange, console) = (self.server.path("exchange"), self.server.path("console"));
        let output = fs::File::create(&console).unwrap();
        let mut command = Command::new(Path::new(SCRIPTS).join("guest"));
        command
            .current_dir(SCRIPTS)
            .args([script, argument])
            .env("GUEST_OUT", &exchange)
            .env("GUEST_TIMEOUT", "1200");
        let mut guest = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        while guest.try_wait().unwrap().is_none() {
            if let Ok(request) = fs::read_to_string(exchange.join("request")) {
                oblige(&mut self.server, request.trim());
                fs::remove_file(exchange.join("request")).unwrap();
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        let console = String::from_utf8_lossy(&fs::read(console).unwrap()).into_owned();
        println!("{console}");
        assert!(guest.wait().unwrap().success(), "{script} failed; the server said:\n{}", self.server.log());
    }
}

fn nothing(_: &mut Server, request: &str) {
    panic!("the script asked for {request}");
}

/// `docs/compatibility.md` gives the evidence for each excused failure.
fn passes_the_suites(protocol: &str, excused_cases: &[&str], excused_checks: &[&str]) {
    let mut guest = Guest::new();
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("suites.sh", protocol, nothing);

    let report = guest.result("pjdfstest");
    let cases_that = |outcome| {
        let cases = report.lines().filter_map(|line| line.strip_suffix(outcome)).map(str::trim_end);
        cases.collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(Vec::from_iter(cases_that(" FAILED")), excused_cases, "{report}");
    assert!(cases_that(" ok").len() >= 375, "{report}");

    let report = guest.result("mount-checks");
    let failed: Vec<_> =
        report.lines().filter_map(|line| line.strip_prefix("FAIL ")?.split(':').next()).collect();
    assert_eq!(failed, excused_checks, "{report}");
    assert!(report.ends_with(&format!("{} passed, {} failed, 0 skipped\n", 17 - failed.len(), failed.len())));
}

#[test]
#[ignore = "needs QEMU, pjdfstest and fsx"]
fn conformance_over_9p() {
    passes_the_suites("9p", &["utimensat::subsecond"], &["exact-times"]);
}

#[test]
#[ignore = "needs QEMU, pjdfstest and fsx"]
fn conformance_over_nfs() {
    passes_the_suites(
        "nfs",
        &["unlink::open_file_not_freed", "utimensat::y2038"],
        &["locks-between-clients"],
    );
}

#[test]
#[ignore = "needs QEMU"]
fn everyday_programs_work_and_both_protocols_see_the_same_files() {
    let (mut guest, data) = (Guest::new(), noise(1, 3_000_001));
    guest.server.put("from-command", &data);
    fs::write(guest.server.path("exchange/expected"), &data).unwrap();
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("everyday.sh", "", nothing);
    assert!(guest.server.cat("from-nfs") == data && guest.server.cat("from-9p") == data);
}

#[test]
#[ignore = "needs QEMU"]
fn a_mount_can_do_only_what_its_token_allows() {
    let mut guest = Guest::new();
    guest.server.run("mkdir -p main:/pub/folder main:/pub/leaving main:/inbox");
    ["pub/doc", "pub/leaving/doc", "secret", "inbox/theirs"]
        .iter()
        .for_each(|path| guest.server.put(path, b"text"));
    guest.offer("reader", "main:/pub");
    guest.offer("dropbox", "main:/inbox --rights wl");
    guest.offer("fixed", "main:/ --rights rwlu --as 4100:4200");
    let token = guest.offer("doomed", "main:/pub --rights rwlu");
    let before = guest.server.run("ls -R --json main:/pub");
    guest.run("rights.sh", "", |server, request| match request {
        "compare" => assert_eq!(server.run("ls -R --json main:/pub"), before),
        "move-out" => drop(server.run("mv main:/pub/leaving main:/left")),
        "revoke" => server.revoke(&token),
        other => nothing(server, other),
    });
    assert_eq!(guest.server.run("ls main:/inbox"), "9p\nnfs\ntheirs\n");
    assert_eq!(guest.server.cat("pub/doc"), b"text");
}

#[test]
#[ignore = "needs QEMU"]
fn nfs_carries_on_through_kills_under_load_and_9p_remounts() {
    let (mut guest, mut kills) = (Guest::new(), 0);
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("restart.sh", "", |server, _| {
        server.restart();
        kills += 1;
    });
    assert_eq!(kills, 6);
}

#[test]
#[ignore = "needs QEMU"]
fn an_ordinary_user_serves_with_no_configuration_and_root_with_a_portmapper() {
    Guest::new().run("local.sh", BINARY, nothing);
}
