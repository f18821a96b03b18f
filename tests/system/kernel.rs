//! Linux's own NFS and 9P clients, in QEMU. The scripts are in `tests/kernel`, and mount with the
//! very lines that `helixfs share` prints.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::home::{BINARY, says, succeeded};
use crate::lans::{FAULTS, Lans};
use crate::nfs4_client::{DENIED, Session};
use crate::pair::{FLOATING, Pair};
use crate::s3::{BUCKET, S3};
use crate::server::{Server, eventually, noise};
use crate::{archives, bundles, instances, mirrors, versions};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kernel");
const OLD_LINUX: Option<&str> = Some("6.1");

/// Where the gateway runs.
#[derive(Clone, Copy)]
enum Layout {
    OneProcess,
    Separate,
}

impl Layout {
    /// CI has time for each suite in one layout. `HELIXFS_LAYOUT` picks another.
    fn unless_overridden(self) -> Self {
        match std::env::var("HELIXFS_LAYOUT").as_deref() {
            Ok("one-process") => Self::OneProcess,
            Ok("separate") => Self::Separate,
            Ok(other) => panic!("HELIXFS_LAYOUT is `{other}`, and not `one-process` or `separate`"),
            Err(_) => self,
        }
    }
}

struct Guest {
    server: Server,
    gateways: Vec<Server>,
    /// The kernel, unless it is the guest's default.
    linux: Option<&'static str>,
}

impl Guest {
    fn new(layout: Layout) -> Self {
        let (server, gateways) = match layout {
            Layout::OneProcess => (Server::start(), 0),
            Layout::Separate => (Server::of_volumes(), 2),
        };
        let gateways = (0..gateways).map(|_| Server::gateway(&[server.native], &[])).collect();
        Self::of(server, gateways)
    }

    fn of(server: Server, gateways: Vec<Server>) -> Self {
        fs::create_dir(server.path("exchange")).unwrap();
        Self { server, gateways, linux: None }
    }

    /// Lets the script mount a new share as `NAME`, and as `NAME-again` through the second gateway if
    /// there is one. Returns its token.
    fn offer(&self, name: &str, share: &str) -> String {
        let output = self.server.attempt(&format!("share {share} --nfs3"), b"");
        for (index, name) in [name.to_owned(), format!("{name}-again")].into_iter().enumerate() {
            let mut lines = String::from_utf8(output.stderr.clone()).unwrap();
            if let Some(Server { nfs, ninep, .. }) = self.gateways.get(index) {
                lines = lines.replace("nodev GATEWAY:", "nodev,port=2049 GATEWAY:");
                lines = lines.replace("GATEWAY", "127.0.0.1").replace("port=2049", &format!("port={nfs}"));
                lines = lines.replace("port=5640,version", &format!("port={ninep},version"));
            }
            fs::write(self.server.path(&format!("exchange/{name}.share")), lines).unwrap();
        }
        String::from_utf8(succeeded(output)).unwrap()
    }

    /// Runs a script to its successful end, calling `oblige` for each thing that it asks of the host.
    fn run(&mut self, script: &str, arguments: &[&str], mut oblige: impl FnMut(&mut Self, &str)) {
        let (exchange, console) = (self.server.path("exchange"), self.server.path("console"));
        let output = fs::File::create(&console).unwrap();
        let mut command = Command::new(Path::new(SCRIPTS).join("guest"));
        command
            .current_dir(SCRIPTS)
            .arg(script)
            .args(arguments)
            .env("GUEST_OUT", &exchange)
            .envs(self.linux.map(|linux| ("GUEST_LINUX", linux)))
            .env("GUEST_TIMEOUT", "1200");
        let mut guest = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        while guest.try_wait().unwrap().is_none() {
            if let Ok(request) = fs::read_to_string(exchange.join("request")) {
                oblige(self, request.trim());
                fs::remove_file(exchange.join("request")).unwrap();
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        let console = String::from_utf8_lossy(&fs::read(console).unwrap()).into_owned();
        println!("{console}");
        assert!(guest.wait().unwrap().success(), "{script} failed; the server said:\n{}", self.server.log());
    }
}

fn nothing(_: &mut Guest, request: &str) {
    panic!("the script asked for {request}");
}

fn report_of(protocol: &str, suite: &str) -> String {
    let mut guest = Guest::new(Layout::Separate.unless_overridden());
    // Without a quota, `df` would follow the host's disk, which other tests fill and empty.
    guest.offer("all", "main:/ --rights rwlu --quota 1G");
    guest.run("suites.sh", &[protocol, suite], nothing);
    fs::read_to_string(guest.server.path("exchange/report")).unwrap()
}

/// `docs/reference/compatibility.md` gives the evidence for each excused failure, here and in mount-checks.
fn passes_pjdfstest(protocol: &str, excused: &[&str]) {
    let report = report_of(protocol, "pjdfstest");
    let cases_that = |outcome| {
        let cases = report.lines().filter_map(|line| line.strip_suffix(outcome)).map(str::trim_end);
        cases.collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(Vec::from_iter(cases_that(" FAILED")), excused, "{report}");
    assert!(cases_that(" ok").len() >= 375, "{report}");
}

#[test]
#[ignore = "needs QEMU and pjdfstest"]
fn conformance_by_pjdfstest_over_9p() {
    passes_pjdfstest("9p", &["utimensat::subsecond"]);
}

#[test]
#[ignore = "needs QEMU and pjdfstest"]
fn conformance_by_pjdfstest_over_nfs() {
    passes_pjdfstest("nfs", &["unlink::open_file_not_freed", "utimensat::y2038"]);
}

#[test]
#[ignore = "needs QEMU and pjdfstest"]
fn conformance_by_pjdfstest_over_nfs4() {
    passes_pjdfstest("nfs4", &[]);
}

#[test]
#[ignore = "needs QEMU"]
fn conformance_by_mount_checks_over_nfs4() {
    assert_eq!(report_of("nfs4", "mount-checks"), "17 passed, 0 failed, 0 skipped\n");
}

#[test]
#[ignore = "needs QEMU and fsx"]
fn conformance_by_fsx_over_nfs4() {
    assert!(report_of("nfs4", "fsx").contains("All operations completed A-OK"));
}

fn two_clients_agree(protocol: &str, linux: Option<&'static str>, report: &str) {
    let mut guest = Guest { linux, ..Guest::new(Layout::Separate.unless_overridden()) };
    guest.server.run("mkdir main:/small");
    guest.offer("all", "main:/ --rights rwlu");
    guest.offer("small", "main:/small --rights rwlu --quota 1M");
    guest.run("suites.sh", &[protocol, "two-clients"], nothing);
    assert_eq!(fs::read_to_string(guest.server.path("exchange/report")).unwrap(), report);
}

#[test]
#[ignore = "needs QEMU"]
fn two_clients_agree_over_9p_on_both_kernels() {
    [None, OLD_LINUX].into_iter().for_each(|linux| two_clients_agree("9p", linux, "25 passed, 0 failed\n"));
}

#[test]
#[ignore = "needs QEMU"]
fn two_clients_agree_over_nfs4_on_both_kernels() {
    [None, OLD_LINUX].into_iter().for_each(|linux| two_clients_agree("nfs4", linux, "17 passed, 0 failed\n"));
}

#[test]
#[ignore = "needs QEMU"]
fn two_clients_agree_over_nfs_on_what_needs_no_lock() {
    two_clients_agree("nfs", None, "6 passed, 0 failed\n");
}

#[test]
#[ignore = "needs QEMU"]
fn a_lock_and_a_removed_file_outlast_two_minutes_of_silence_unless_another_wants_them() {
    let (mut guest, lease) = (Guest::new(Layout::Separate.unless_overridden()), Duration::from_secs(20));
    let (token, mut heard) = (guest.offer("all", "main:/ --rights rwlu"), Instant::now());
    guest.run("silence.sh", &[], |guest, request| {
        let mut rival = Session::new(guest.gateways.get(1).unwrap_or(&guest.server).nfs, request);
        let mut lock =
            |name| rival.find(&format!("{}/{name}", token.trim())).and_then(|file| rival.lock(&file, false));
        match request {
            "remove" => {
                guest.server.run("rm main:/removed");
                heard = Instant::now();
            }
            "contend" => {
                let silent = Instant::now();
                eventually(|| lock("wanted").is_ok());
                println!("the lock passed on after {:.1?} of silence", silent.elapsed());
                assert!(heard.elapsed() >= lease && silent.elapsed() < 2 * lease);
            }
            "check" => assert_eq!(lock("kept"), Err(DENIED)),
            other => nothing(guest, other),
        }
    });
}

#[test]
#[ignore = "needs QEMU"]
fn a_database_whose_file_is_replaced_under_its_lock_gets_an_error_and_stays_whole() {
    let mut guest = Guest::new(Layout::OneProcess.unless_overridden());
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("replaced.sh", &[], |guest, request| drop(guest.server.run(request)));
}

#[test]
#[ignore = "needs QEMU"]
fn an_export_squashes_root_and_its_users_can_still_map_their_files_on_both_kernels() {
    for linux in [None, OLD_LINUX] {
        let export = "[[export]]\nname = 'pub'\npath = '/pub'\nrights = 'rwlu'\nfrom = '127.0.0.1'";
        let mut guest = Guest { linux, ..Guest::of(Server::configured(export, &[]), Vec::new()) };
        guest.offer("all", "main:/");
        guest.run("export.sh", &[], nothing);
    }
}

#[test]
#[ignore = "needs QEMU"]
fn nfs4_clones_punches_holes_and_shares_locks_and_attributes_with_9p() {
    let mut guest = Guest::new(Layout::Separate.unless_overridden());
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("nfs4.sh", &[], nothing);
}

#[test]
#[ignore = "needs QEMU"]
fn nfs4_locks_and_open_files_outlast_kills_and_a_lost_lock_is_reported() {
    let server = Server::of_volumes();
    let gateways = [["--lease", "8s"]; 2].map(|lease| Server::gateway(&[server.native], &lease));
    let mut guest = Guest::of(server, gateways.into());
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("reclaim.sh", &[], |guest, request| match request {
        "kill-gateway" => guest.gateways[0].kill(),
        "start-gateway" => guest.gateways[0].restart(),
        "restart-volume" => guest.server.restart(),
        other => nothing(guest, other),
    });
}

#[test]
#[ignore = "needs QEMU"]
fn conformance_by_mount_checks_over_9p() {
    let report = report_of("9p", "mount-checks");
    let excused = [
        "FAIL exact-times: expected '1500000000.123456789 1400000000', got '1500000000.000000000 1400000000'",
        "FAIL locks-between-clients: expected 'excluded 40 ok', got '40 ok'",
        "15 passed, 2 failed, 0 skipped",
    ];
    assert_eq!(Vec::from_iter(report.lines()), excused);
}

#[test]
#[ignore = "needs QEMU"]
fn conformance_by_mount_checks_over_nfs() {
    let report = report_of("nfs", "mount-checks");
    assert!(report.starts_with("FAIL locks-between-clients:"), "{report}");
    assert!(report.ends_with("\n16 passed, 1 failed, 0 skipped\n"), "{report}");
}

#[test]
#[ignore = "needs QEMU and fsx"]
fn conformance_by_fsx_over_9p() {
    assert!(report_of("9p", "fsx").contains("All operations completed A-OK"));
}

#[test]
#[ignore = "needs QEMU and fsx"]
fn conformance_by_fsx_over_nfs() {
    assert!(report_of("nfs", "fsx").contains("All operations completed A-OK"));
}

#[test]
#[ignore = "needs QEMU"]
fn everyday_programs_work_and_both_protocols_see_the_same_files() {
    let (mut guest, data) = (Guest::new(Layout::OneProcess.unless_overridden()), noise(1, 3_000_001));
    guest.server.put("from-command", &data);
    fs::write(guest.server.path("exchange/expected"), &data).unwrap();
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("everyday.sh", &[], nothing);
    assert!(guest.server.cat("from-nfs") == data && guest.server.cat("from-9p") == data);
}

#[test]
#[ignore = "needs QEMU"]
fn a_mount_can_do_only_what_its_token_allows() {
    let mut guest = Guest::new(Layout::OneProcess.unless_overridden());
    guest.server.run("mkdir -p main:/pub/folder main:/pub/leaving main:/inbox");
    ["pub/doc", "pub/leaving/doc", "secret", "inbox/theirs"]
        .iter()
        .for_each(|path| guest.server.put(path, b"text"));
    guest.offer("reader", "main:/pub");
    guest.offer("dropbox", "main:/inbox --rights wl");
    guest.offer("fixed", "main:/ --rights rwlu --as 4100:4200");
    let token = guest.offer("doomed", "main:/pub --rights rwlu");
    let before = guest.server.run("ls -R --json main:/pub");
    guest.run("rights.sh", &[], |guest, request| match request {
        "compare" => assert_eq!(guest.server.run("ls -R --json main:/pub"), before),
        "move-out" => drop(guest.server.run("mv main:/pub/leaving main:/left")),
        "revoke" => guest.server.revoke(&token),
        other => nothing(guest, other),
    });
    assert_eq!(guest.server.run("ls main:/inbox"), "9p\nnfs\nnfs4\ntheirs\n");
    assert_eq!(guest.server.cat("pub/doc"), b"text");
}

#[test]
#[ignore = "needs QEMU"]
fn nfs_carries_on_through_kills_under_load_and_9p_remounts() {
    carries_on_through_kills("nfs");
}

#[test]
#[ignore = "needs QEMU"]
fn nfs4_carries_on_through_kills_under_load() {
    carries_on_through_kills("nfs4");
}

fn carries_on_through_kills(protocol: &str) {
    let (mut guest, mut kills) = (Guest::new(Layout::OneProcess.unless_overridden()), 0);
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("restart.sh", &[protocol], |guest, _| {
        guest.gateways.iter_mut().chain([&mut guest.server]).for_each(Server::restart);
        kills += 1;
    });
    assert_eq!(kills, 6);
}

#[test]
#[ignore = "needs QEMU"]
fn an_ordinary_user_serves_with_no_configuration_and_root_with_a_portmapper() {
    Guest::new(Layout::OneProcess).run("local.sh", &[BINARY], nothing);
}

#[test]
#[ignore = "needs QEMU and sudo"]
fn the_commands_in_the_readme_serve_share_mount_and_revoke() {
    Guest::new(Layout::OneProcess).run("readme.sh", &[BINARY], nothing);
}

#[test]
#[ignore = "needs QEMU and sudo"]
fn mount_takes_the_best_protocol_that_the_kernel_has_and_umount_ends_its_share() {
    Guest::new(Layout::OneProcess).run("mounting.sh", &[BINARY], nothing);
}

#[test]
#[ignore = "needs QEMU"]
fn both_protocols_ride_out_a_power_cut_of_the_volume_behind_their_gateway() {
    ["nfs", "nfs4"].into_iter().for_each(rides_out_a_power_cut_with_9p);
}

fn rides_out_a_power_cut_with_9p(protocol: &str) {
    let mut guest = Guest::new(Layout::Separate);
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("outage.sh", &[protocol], |guest, request| match request {
        "note-disk" => guest.server.note_disk(),
        "lose-the-rest" => guest.server.restart_from_noted_disk(),
        "check-loss" => assert_eq!([guest.server.cat("nfs"), guest.server.cat("9p")], [b""; 2]),
        "kill" => guest.server.kill(),
        "start" => guest.server.restart(),
        other => nothing(guest, other),
    });
    assert_eq!(guest.server.cat("nfs"), b"unstable");
}

#[test]
#[ignore = "needs QEMU"]
fn mounts_keep_to_links_quotas_and_instances() {
    let (mut guest, mut holder) = (Guest::new(Layout::Separate.unless_overridden()), None);
    guest.server.run("mkdir -p main:/team main:/data/sub main:/small");
    ["data/doc", "team/held"].iter().for_each(|path| guest.server.put(path, b"old"));
    guest.server.run("link main:/data main:/team/data");
    guest.server.run("link main:/team main:/team/loop --rights rwlu");
    guest.offer("team", "main:/team --rights rwlu");
    guest.offer("small", "main:/small --rights rwlu --quota 1M --objects 3");
    guest.run("passing.sh", &[], |guest, request| match request {
        "hold" => {
            holder = Some(instances::hold(&guest.server, "main:/team/held --mode wx", instances::REWRITE))
        }
        "commit" => drop(succeeded(holder.take().unwrap().wait_with_output().unwrap())),
        "unlink" => drop(guest.server.run("rm main:/team/data")),
        other => nothing(guest, other),
    });
}

#[test]
#[ignore = "needs QEMU"]
fn the_commands_in_the_manual_take_a_job_through_fork_mount_and_commit() {
    Guest::new(Layout::OneProcess).run("walkthrough.sh", &[BINARY], nothing);
}

#[test]
#[ignore = "needs QEMU"]
fn a_job_builds_in_forks_of_two_servers_that_are_committed_refused_dropped_and_restored() {
    let [server, _far] = versions::two_servers();
    let mut guest = Guest::of(server, Vec::new());
    guest.offer("sources", "main:/ --rights rwlu --history");
    guest.offer("products", "far:/ --rights rwlu --history");
    guest.run("forks.sh", &[], |guest, request| match request {
        "fork" => {
            for (name, place) in [("job-sources", "main:/"), ("job-products", "far:/")] {
                guest.server.run(&format!("fork create {name} {place}"));
                guest.offer(name, &format!("{name}:/ --rights rwlu"));
            }
        }
        "commit" | "drop" => drop(guest.server.run(&format!("fork {request} job-sources job-products"))),
        "conflict" => {
            says(guest.server.refuse("fork commit job-sources job-products", ""), ":\n  /version\n")
        }
        "snapshot" => {
            guest.server.run("snapshot create main far built");
            guest.offer("past", "main@built:/");
        }
        "restore" => drop(guest.server.run("snapshot restore main far built")),
        other => nothing(guest, other),
    });
}

fn passes_fsx_across_a_failing_link(protocol: &str) {
    let mut lans = Lans::new();
    let mut guest =
        Guest::of(Server::start(), vec![Server::gateway(&[lans.near.netagent.listener.port()], &[])]);
    let token = lans.near.server.run("share far:/ --rights rwlu");
    guest.server.tell(&format!("cap add far --server {}", lans.near.netagent.address()), &token);
    guest.offer("far", "far:/ --rights rwlu");
    guest.run("far.sh", &[&[protocol][..], &FAULTS].concat(), |_, fault| lans.suffer(fault));
}

#[test]
#[ignore = "needs QEMU, fsx, root and iproute2"]
fn fsx_passes_over_nfs_on_another_lan_through_cuts_and_kills() {
    passes_fsx_across_a_failing_link("nfs");
}

#[test]
#[ignore = "needs QEMU, fsx, root and iproute2"]
fn fsx_passes_over_nfs4_on_another_lan_through_cuts_and_kills() {
    passes_fsx_across_a_failing_link("nfs4");
}

#[test]
#[ignore = "needs QEMU, fsx, root and iproute2"]
fn fsx_passes_over_9p_on_another_lan_through_cuts_and_kills() {
    passes_fsx_across_a_failing_link("9p");
}

#[test]
#[ignore = "needs QEMU"]
fn a_bundle_mounts_as_one_tree_that_can_be_listed_while_a_member_is_down() {
    let [server, mut far] = bundles::two_folders();
    let mut guest = Guest::of(server, Vec::new());
    let token = guest.offer("both", "main:/x far:/y --rights rwlu");
    guest.run("bundle.sh", &[], |guest, request| match request {
        "kill" => far.kill(),
        "start" => far.restart(),
        "revoke" => guest.server.revoke(&token),
        other => nothing(guest, other),
    });
}

#[test]
#[ignore = "needs QEMU and moto"]
fn a_volume_of_four_times_its_local_limit_reads_back_through_every_kind_of_mount() {
    let s3 = S3::start();
    let mut guest = Guest::of(Server::at_home(s3.home(), &archives::config(BUCKET), &[]), Vec::new());
    let (mut sums, mut most) = (Vec::new(), 0);
    for number in 0..16 {
        let name = format!("file-{number}");
        fs::write(guest.server.path(&name), noise(number, archives::LIMIT as usize / 4)).unwrap();
        guest.server.run(&format!("put {name} main:/{name}"));
        most = archives::local_bytes(&guest.server).max(most);
        sums.extend(succeeded(
            Command::new("cksum").arg(&name).current_dir(guest.server.path("")).output().unwrap(),
        ));
        fs::remove_file(guest.server.path(&name)).unwrap();
    }
    fs::write(guest.server.path("exchange/sums"), sums).unwrap();
    eventually(|| {
        s3.bytes_under("archives/") >= 7 * archives::LIMIT / 2
            && archives::local_bytes(&guest.server) <= archives::LIMIT
    });
    guest.offer("all", "main:/");
    let has_read = |guest: &Guest| {
        let mut files = fs::read_dir(guest.server.path("volumes/main")).unwrap();
        files.any(|file| file.unwrap().file_name().to_string_lossy().starts_with("cold-"))
    };
    guest.run("archive.sh", &[], |guest, _| assert!(!has_read(guest)));
    let left = archives::local_bytes(&guest.server);
    println!(
        "up to {} MiB were on the disk while it was written, and {} MiB after it was read",
        most >> 20,
        left >> 20
    );
    assert!(has_read(&guest) && most <= 2 * archives::LIMIT && left <= archives::LIMIT);
}

#[test]
#[ignore = "needs QEMU"]
fn busy_mounts_and_a_lock_outlast_a_move_to_another_server_and_back() {
    let (mut guest, other) = (Guest::of(Server::start(), Vec::new()), mirrors::spare_server(&[]));
    guest.server.administer(&other);
    guest.offer("all", "main:/ --rights rwlu");
    guest.run("moving.sh", &[], |guest, request| {
        let to = if request == "away" { other.address() } else { guest.server.address() };
        guest.server.run(&format!("volume move main --to {to}"));
        assert_eq!(other.path("volumes/main").exists(), request == "away");
    });
}

fn rides_through_failovers(mut pair: Pair, faults: &str, host: &str, port: u16) {
    let (mut guest, token) = (Guest::of(Server::of_volumes(), Vec::new()), pair.user.share("", "rwlu"));
    let printed = pair.user.tell("share main:/ --rights rwlu", "");
    let line = printed.lines().find(|line| line.contains("mount -t nfs")).unwrap();
    let (options, path) =
        (line.split(' ').rfind(|word| word.contains("nodev")).unwrap(), line.split_once(":/").unwrap().1);
    guest.server.write("exchange/all.share", format!("mount -t nfs -o {options},port={port} {host}:/{path}"));
    guest.run("failover.sh", &[faults], |_, request| match request {
        "restore" => pair.restore(),
        "try-lock" => {
            let mut rival = Session::new(pair.gateway.nfs, "rival");
            let file = rival.find(&format!("{token}/locked")).unwrap();
            assert_eq!(rival.lock(&file, false), Err(DENIED));
        }
        fault => pair.strike(pair.primary(), fault),
    });
    says(pair.user.tell("check main", ""), "sound");
}

#[test]
#[ignore = "needs QEMU, root, iproute2 and etcd"]
fn sqlite_and_a_lock_ride_through_twenty_failovers_behind_a_gateway() {
    let pair = Pair::new();
    let port = pair.gateway.nfs;
    rides_through_failovers(pair, "20", "127.0.0.1", port);
}

#[test]
#[ignore = "needs QEMU, root, iproute2, etcd and keepalived"]
fn sqlite_and_a_lock_ride_through_failovers_at_a_floating_address() {
    let mut pair = Pair::new();
    pair.use_floating_address();
    rides_through_failovers(pair, "4", FLOATING, 2049);
}
