//! What commands show to a person: progress, help, and names that mean harm.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

use crate::home::{Home, says, succeeded};
use crate::http::get;
use crate::nfs_client::Nfs;
use crate::server::{Server, noise};

/// Clears the screen, sets the title, forges a line, turns the text round, and has a script.
const HARMFUL: &str = "a\x1b[2J\x1b]0;t\x07\u{9b}1m\r\nFORGED \u{202e}<script>";

/// What a command that must succeed writes to standard error, when that is a terminal.
fn on_terminal(home: &Home, line: &str) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = openpt(flags).unwrap();
    let terminal = unlockpt(&screen).and_then(|()| ioctl_tiocgptpeer(&screen, flags)).unwrap();
    let mut child = home.command(line.split(' ')).env("TERM", "xterm").stderr(terminal).spawn().unwrap();
    let mut shown = Vec::new();
    // It ends with an error, once the command has gone.
    File::from(screen).read_to_end(&mut shown).unwrap_err();
    assert!(child.wait().unwrap().success());
    String::from_utf8(shown).unwrap()
}

#[test]
fn long_commands_show_progress_on_a_terminal_and_not_in_a_pipe() {
    let server = Server::start();
    server.write("tree/file", noise(1, 3 << 20));
    for (line, progress) in [
        ("put tree main:/N", "/s"),
        ("get main:/N N", "/s"),
        ("check main --rate 3M", " of "),
        ("backup main --to backups-N", " of "),
        ("restore --from backups-N --data restored-N", " of "),
        ("rm -r main:/N", "removed"),
    ] {
        let shown = on_terminal(&server, &line.replace('N', "terminal"));
        assert!(shown.contains(progress) && shown.contains("\x1b[2K"), "{line}: {shown:?}");
        let piped = server.tell(&line.replace('N', "pipe"), "");
        assert!(!piped.contains(['\r', '\x1b']) && piped.lines().count() < 6, "{line}: {piped:?}");
    }
}

#[track_caller]
fn is_harmless(shown: &[u8]) {
    let shown = String::from_utf8(shown.into()).unwrap();
    let is_harmful = |it: char| (it.is_control() && it != '\n') || it == '\u{202e}';
    assert!(!shown.contains(is_harmful) && !shown.contains("\nFORGED"), "{shown:?}");
}

#[test]
fn no_name_or_label_reaches_a_terminal_a_log_or_the_page_as_it_is() {
    let export = format!(
        "[[export]]\nname = 'pub'\nfrom = '::1'\npath = {}",
        serde_json::json!(format!("/x{HARMFUL}"))
    );
    let server = Server::configured(&format!("log = 'trace'\n{export}"), &[]);
    let run = |line: &str| {
        let words = line.split(' ').map(|word| word.replace('%', HARMFUL));
        let output = server.command(words).output().unwrap();
        let shown = [output.stdout, output.stderr].concat();
        is_harmless(&shown);
        (output.status.success(), String::from_utf8(shown).unwrap())
    };
    fs::create_dir(server.path(HARMFUL)).unwrap();
    std::os::unix::fs::symlink(HARMFUL, server.path(HARMFUL).join(OsStr::from_bytes(b"\xff\x1b"))).unwrap();
    for line in ["put % main:/", "fork create job main:/", "rm -r job:/%", "link main:/% main:/link%"] {
        assert!(run(line).0, "{line}");
    }
    assert!(run("share main:/% --label %").0);
    for line in ["ls -lR main:/", "stat main:/%", "grants main:/", "fork diff job"] {
        for line in [line, &format!("{line} --json")] {
            assert!(matches!(run(line), (true, shown) if shown.contains("FORGED")), "{line}");
        }
    }
    for line in [
        "mkdir main:/%",
        "cat main:/%/%",
        "ls %:/",
        "put %/% main:/",
        "%",
        "ls --%",
        "config check %",
        "mount main:/ %/%",
        "umount %",
    ] {
        assert!(matches!(run(line), (false, shown) if shown.contains("FORGED")), "{line}");
    }
    assert!(Nfs::connect(server.nfs).mount(&format!("/{HARMFUL}")).is_err());
    says(server.log(), "FORGED");
    is_harmless(server.log().as_bytes());
    is_harmless(&fs::read(server.path("volumes/main/audit.jsonl")).unwrap());
    let page = get(server.http, "/");
    assert!(page.status == 200 && !page.body.contains("FORGED"));
}

#[test]
fn help_has_examples_and_bash_completes_commands_and_flags() {
    let home = Home::new();
    says(home.run("snapshot create --help"), "\nExamples:\n  # ");
    home.write("completions", home.run("completions bash"));
    let script = r#". ./completions; COMP_WORDS=(helixfs "$@") COMP_CWORD=$#; _helixfs helixfs "${@: -1}"; echo "${COMPREPLY[@]}""#;
    for (typed, offered) in [("um", "umount\n"), ("share --ri", "--rights\n"), ("as-r", "\n")] {
        let mut bash = Command::new("bash");
        let output =
            bash.args(["-c", script, "bash"]).args(typed.split(' ')).current_dir(home.path("")).output();
        assert_eq!(succeeded(output.unwrap()), offered.as_bytes());
    }
}

#[test]
#[ignore = "needs man"]
fn each_man_page_is_set_without_a_warning() {
    let home = Home::new();
    home.run("man-pages pages");
    let pages = Vec::from_iter(fs::read_dir(home.path("pages")).unwrap().map(|page| page.unwrap().path()));
    assert!(pages.contains(&home.path("pages/helixfs-fork-commit.1")));
    for page in pages {
        let output = Command::new("man").args(["--warnings", "--local-file"]).arg(&page).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{page:?}");
        says(String::from_utf8(succeeded(output)).unwrap(), "SYNOPSIS");
    }
}
