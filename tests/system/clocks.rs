//! A server whose clock is wrong.

use std::fs;
use std::time::Duration;

use crate::home::Home;
use crate::nfs_client::try_mount;
use crate::server::{Server, eventually};

#[test]
#[ignore = "needs libfaketime"]
fn a_token_that_has_expired_stays_so_when_the_clock_is_set_back() {
    let folder = Home::new();
    let set_clock = |offset| fs::write(folder.path("clock"), offset).unwrap();
    set_clock("+0");
    let home = Home::with(vec![
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1".into()),
        ("FAKETIME_TIMESTAMP_FILE", folder.path("clock").display().to_string()),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ]);
    let mut server = Server::at_home(home, "", &[]);
    let [short, long] =
        ["1h", "9d"].map(|term| server.run(&format!("share main:/ --expires {term}")).trim().to_owned());
    assert!(try_mount(&server, &short).is_ok());
    // The volume looks for expired grants once a second.
    eventually(|| {
        set_clock("+2h");
        std::thread::sleep(Duration::from_millis(300));
        set_clock("+0");
        try_mount(&server, &short).is_err()
    });
    server.put("f", b"");
    server.restart();
    assert_eq!([short, long].map(|token| try_mount(&server, &token).is_ok()), [false, true]);
}
