use std::time::Duration;

use super::*;
use crate::endpoint::Endpoint;

fn parse(text: &str) -> Result<Config> {
    Config::parse(text, Path::new("/etc/helixfs/helixfs.toml"), None, ProcessSettings::default())
}

fn error_of(text: &str) -> String {
    parse(text).err().unwrap().to_string()
}

#[test]
fn a_schedule_keeps_at_least_one_snapshot_and_has_a_period() {
    let schedule =
        |every: &str, keep: &str| format!("[[snapshot]]\nname = 'a'\nevery = '{every}'\nkeep = {keep}\n");
    for keep in ["24", "'24'"] {
        assert_eq!(parse(&schedule("1h", keep)).unwrap().tables.schedules[0].keep.get(), 24);
    }
    assert!(error_of(&schedule("1h", "0")).ends_with("from 1 up"));
    assert!(error_of(&schedule("0s", "1")).starts_with("line 3"));
    assert!(error_of(&schedule("1h", "1").repeat(2)).contains("twice"));
}

#[test]
fn a_volume_has_one_schedule_of_checks() {
    let schedule = |rest: &str| format!("[[check]]\nevery = '7d'\n{rest}\n");
    for rate in ["'50M'", "'50 MiB/s'", "52428800"] {
        assert_eq!(
            parse(&schedule(&format!("rate = {rate}"))).unwrap().tables.checks[0].rate,
            Some(50 << 20)
        );
    }
    assert!(error_of(&schedule("rate = 0")).contains("cannot be 0"));
    assert!(error_of(&schedule("").repeat(2)).contains("name no volume"));
    assert!(error_of(&schedule("volume = 'a'").repeat(2)).contains("`a` is in two"));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let export = "[[export]]\nname = 'pub'\npath = '/'\n";
    for (text, line, expected) in [
        ("nfs = 'off'\nlisen = '1'", "line 2: ", "unknown key `lisen`"),
        ("nfs = “off”", "line 1", "\\u{201c}"),
        (export, "line 1", "missing field `from`"),
        (&format!("\n{export}from = []"), "line 2", "lists no network"),
        (&format!("{export}from = '::1'\n").repeat(2), "line 5", "two exports"),
        (&format!("{export}from = '::1'\nnfs = 'off'"), "line 5", "move it above the first table"),
        ("\nlisten = 'off'", "line 2", "cannot be off"),
        ("\nhttp = '/run/http'", "line 2", "only 9P can use a Unix socket"),
        ("data = '~/volumes'", "line 1", "write the whole path"),
        ("dial = 'office'", "line 1", "`role = \"netagent\"`"),
        ("role = 'netagent'\naccept = '1'\ndial = 'office'", "line 3", "does not go with `accept`"),
        (&format!("{export}from = [\n'::1',\n'10.0.0.300',\n]"), "line 6", "expected a network"),
        ("[[export]]\npath = '/pub/..'", "line 2", "without `..`"),
        ("nfs = '0.0.0.0:1'\nhttp = 1", "line 2", "the port of another listener"),
        ("9p = 'unix:'", "line 1", "the path is empty"),
        ("colour = 'red'", "line 1", "the choices are role, log,"),
    ] {
        let message = error_of(text);
        assert!(message.starts_with(line) && message.contains(expected), "{message}");
    }
}

#[test]
fn a_mistake_is_given_the_nearest_valid_spelling() {
    for (text, meant) in [
        ("lisen = '1'", "listen"),
        ("trust-gateway = []", "trusted_gateways"),
        ("[[exports]]", "export"),
        ("[export]", "[[export]]"),
        ("[[export]]\nform = '::1'", "from"),
        ("[[export]]\npath = 'main:/pub'", "/pub"),
        ("[[export]]\nrights = 'read-only'", "r"),
        ("[[check]]\nrepair = 'yes'", "true"),
        ("[[check]]\nrepair = True", "repair = true"),
        ("[[check]]\nrate = '50 MBi'", "50 MiB"),
        ("[[check]]\nevery = '1,5 huors'", "1.5 hours"),
        ("role = 'gatway'", "gateway"),
        ("log = 'inof'", "info"),
        ("log = 'warn,gatewy=debug'", "gateway"),
        ("log_format = 'jsn'", "json"),
        ("nfs = 'of'", "off"),
        ("nfs = false", "\"off\""),
        ("lease = 20s", "lease = \"20s\""),
        ("listen: 0.0.0.0", "listen = \"0.0.0.0\""),
    ] {
        let message = error_of(text);
        assert!(message.ends_with(&format!("; did you mean `{meant}`?")), "{message}");
    }
}

#[test]
fn no_message_repeats_a_secret() {
    let token = format!("hx1{}", "a".repeat(71));
    for text in [
        "catalog = 'http://me:hunter2@a'",
        "catalog = 'me:hunter2/x@a'",
        "catlog = http://me:hunter2@a",
        "backup = [{ to = 's3://me:a/hunter2@b' }]",
        "key = 'hunter2'",
        "password = hunter2",
        "pass: hunter2",
        "key_file = 'helixfs-link-key-1:hunter2'",
        &format!("x = '{token}'"),
    ] {
        let message = error_of(&format!("# me@example\n{text}"));
        assert!(message.starts_with("line 2: ") && !message.contains("hunter2") && !message.contains(&token));
    }
}

#[test]
fn a_number_needs_no_quotes_and_a_path_starts_at_the_file() {
    let settings = parse("nfs = 12049\nlease = 30\ndata = 'volumes'\n9p = ['./9p', 564]").unwrap().settings;
    assert_eq!(settings.nfs, Some("12049".parse().unwrap()));
    assert_eq!(settings.lease, Some(Duration::from_secs(30)));
    assert_eq!(settings.data.unwrap(), Path::new("/etc/helixfs/volumes"));
    assert_eq!(settings.ninep, [Endpoint::Unix("/etc/helixfs/9p".into()), "564".parse().unwrap()]);
}

#[test]
fn a_flag_for_one_end_of_a_link_overrides_the_other_end_too() {
    let above = ProcessSettings { dial: Some("office:7422".into()), ..ProcessSettings::default() };
    let config =
        Config::parse("accept = '0.0.0.0'", Path::new("a"), Some(ProcessRole::Netagent), above).unwrap();
    assert!(config.settings.accept.is_none() && config.settings.dial.is_some());
}
