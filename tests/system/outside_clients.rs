//! Clients that others wrote, which run in user space.

use std::fs;
use std::process::Command;

use crate::home::succeeded;
use crate::server::{Server, mistyped, noise};

fn text_of(program: &str, arguments: &[&str]) -> String {
    String::from_utf8(succeeded(Command::new(program).args(arguments).output().unwrap())).unwrap()
}

#[test]
#[ignore = "needs libnfs-utils"]
fn libnfs_lists_and_copies_both_ways() {
    let (server, data) = (Server::start(), noise(1, (5 << 20) + 1));
    server.run("mkdir main:/sub");
    let token = server.share("", "rwlu");
    let url =
        |token: &str, path| format!("nfs://127.0.0.1/{token}{path}?nfsport={0}&mountport={0}", server.nfs);
    let [local, back] = ["local", "back"].map(|name| server.path(name).to_str().unwrap().to_owned());
    fs::write(&local, &data).unwrap();

    text_of("nfs-cp", &[&local, &url(&token, "/sub/copied")]);
    assert!(server.cat("sub/copied") == data);
    text_of("nfs-cp", &[&url(&token, "/sub/copied"), &back]);
    assert!(fs::read(back).unwrap() == data);
    assert!(text_of("nfs-ls", &["-R", &url(&token, "")]).contains(" 5242881 sub/copied"));
    assert!(!Command::new("nfs-ls").arg(url(&mistyped(&token), "")).output().unwrap().status.success());
}

#[test]
#[ignore = "needs diod"]
fn diods_clients_list_and_read_over_tcp_and_a_unix_socket() {
    let (server, data) = (Server::configured("", &["--9p", "./socket"]), noise(1, 300_000));
    server.run("mkdir main:/sub");
    server.put("sub/file", &data);
    let token = server.share("", "r");
    for address in [format!("127.0.0.1:{}", server.ninep), server.path("socket").to_str().unwrap().to_owned()]
    {
        assert!(text_of("diodls", &["-s", &address, "-a", &token, "-l", "sub"]).contains(" 300000 "));
        let read = Command::new("diodcat").args(["-s", &address, "-a", &token, "sub/file"]).output().unwrap();
        assert!(succeeded(read) == data);
    }
}
