//! What an export believes of its clients, and what it reaches once its folder has moved.

use crate::nfs_client::{ACCES, NOENT, Nfs, STALE};
use crate::ninep_client::{EACCES, NineP};
use crate::server::{Server, eventually};

const EXPORT: &str = "[[export]]\nname = 'pub'\npath = '/top/pub'\nrights = 'rwlu'\nfrom = '127.0.0.1'\n";

#[test]
fn root_is_nobody_unless_the_export_allows_it_and_mounts_outlast_that_change() {
    let mut server = Server::configured(EXPORT, &[]);
    let (mut owner, folder) = Nfs::mounted(&server, &server.share("top/pub", "rwlu"));
    owner.create(&folder, "private").unwrap();
    let mut nfs = Nfs::connect(server.nfs);
    let root = nfs.mount("/pub").unwrap();
    let private = nfs.lookup(&root, "private").unwrap();
    assert_eq!(nfs.read(&private, 0, 1), Err(ACCES));
    assert_eq!(NineP::attached(&server, "pub").open(1, &["private"], 0), Err(EACCES));
    nfs.create(&root, "new").unwrap();
    assert_eq!(server.json("ls main:/top/pub/new")[0]["uid"], 65534);

    server.restart_with(&format!("{EXPORT}allow_root = true"));
    assert_eq!(Nfs::connect(server.nfs).read(&private, 0, 1), Ok((Vec::new(), true)));
    server.restart_with(EXPORT);
    assert_eq!(Nfs::connect(server.nfs).read(&private, 0, 1), Err(ACCES));
}

#[test]
fn an_export_ends_as_its_folder_leaves_its_path_and_then_serves_the_next_folder_there() {
    for moving in ["top/pub main:/private/pub", "top/pub main:/top/old", "top main:/private/top"] {
        let server = Server::configured(EXPORT, &[]);
        server.run("mkdir main:/private");
        server.put("top/pub/f", b"old");
        let mut nfs = Nfs::connect(server.nfs);
        let root = nfs.mount("/pub").unwrap();
        let file = nfs.lookup(&root, "f").unwrap();
        server.run(&format!("mv main:/{moving}"));
        // The second is what a handle gives once its grant has been revoked.
        assert!(matches!(nfs.read(&file, 0, 9), Err(STALE | ACCES)) && nfs.mount("/pub").is_err());
        eventually(|| nfs.read(&file, 0, 9) == Err(ACCES));
        assert_eq!(nfs.mount("/pub"), Err(NOENT));

        server.run("mkdir -p main:/top/pub");
        eventually(|| nfs.mount("/pub").is_ok());
        let root = nfs.mount("/pub").unwrap();
        assert_eq!((nfs.lookup(&root, "f"), nfs.read(&file, 0, 9)), (Err(NOENT), Err(ACCES)));
    }
}
