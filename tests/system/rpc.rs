//! The RPC layer beneath NFS: framing, refusals and the portmapper.

use std::io::Write;
use std::net::UdpSocket;

use crate::nfs::furnished;
use crate::nfs_client::*;
use crate::server::{Server, TIMEOUT, is_closed, noise};

const PORTMAPPER: u32 = 100_000;

#[test]
fn what_is_not_served_gets_the_proper_refusal() {
    let server = Server::start();
    let mut nfs = Nfs::connect(server.nfs);
    let none = Xdr::default();
    let raw = |words: &[u32]| Xdr::default().words(words).0;
    let many_groups = Xdr::default().words(&[0, 0, 0, 0, 17]).words(&[0; 17]);
    let cases: [(Vec<u8>, &[u32]); 9] = [
        (call(1, NFS, 5, 0, &none), &[0, 0, 0, 2, 3, 4]),
        (call(1, NFS, 2, 0, &none), &[0, 0, 0, 2, 3, 4]),
        (call(1, MOUNT, 1, 0, &none), &[0, 0, 0, 2, 3, 3]),
        (call(1, 100_227, 3, 0, &none), &[0, 0, 0, 1]),
        (call(1, NFS, 3, 22, &none), &[0, 0, 0, 3]),
        (call(1, NFS, 3, GETATTR, &none.clone().words(&[u32::MAX])), &[0, 0, 0, 4]),
        (raw(&[1, 0, 3, NFS, 3, 0, 0, 0, 0, 0]), &[1, 0, 2, 2]),
        (raw(&[1, 0, 2, NFS, 3, 0, 6, 0, 0, 0]), &[1, 1, 1]),
        (Xdr(raw(&[1, 0, 2, NFS, 3, 0, 1])).opaque(many_groups.0).words(&[0, 0]).0, &[1, 1, 1]),
    ];
    for (record, refusal) in cases {
        nfs.send(&record);
        assert_eq!(nfs.receive().rest(), [&[1, 1], refusal].concat());
    }
}

#[test]
fn a_record_may_come_in_any_fragments() {
    let ((server, mut nfs, root), data) = (new_mount(), noise(1, 100_001));
    let arguments =
        Xdr::of(&nfs.create(&root, "f").unwrap()).words(&[0, 0, data.len() as u32, 0]).opaque(&data);
    let record = call(1, NFS, 3, WRITE, &arguments);
    let (start, rest) = record.split_at(3);
    let mut stream = [marked(start, false), marked(&[], false)].concat();
    stream.extend(rest.chunks(4099).flat_map(|fragment| marked(fragment, false)).chain(marked(&[], true)));
    stream[..40].iter().for_each(|&byte| nfs.stream.write_all(&[byte]).unwrap());
    nfs.stream.write_all(&stream[40..]).unwrap();
    assert_eq!(nfs.results().1.word(), 0);
    assert!(server.cat("f") == data);
}

#[test]
fn a_malformed_frame_ends_only_its_own_connection() {
    let server = Server::start();
    let (mut bystander, root) = Nfs::mounted(&server, &server.share("", "r"));
    let endless = marked(&vec![0; 1 << 19], false).repeat(3);
    let a_reply = marked(&Xdr::default().words(&[1, 1, 0, 0, 0, 0]).0, true);
    for frame in [vec![0xff; 4], marked(b"abc", true), marked(&[], true), a_reply, endless] {
        let mut stream = Nfs::connect(server.nfs).stream;
        // The server may close before all of it is sent.
        let _ = stream.write_all(&frame);
        assert!(is_closed(&mut stream));
        assert_eq!(bystander.status(GETATTR, Xdr::of(&root)), 0);
    }
}

#[test]
fn every_mangled_call_is_answered() {
    let (server, mut nfs, calls) = furnished("rwlu");
    let mut random = fastrand::Rng::with_seed(1);
    for xid in 0..4000 {
        let (procedure, Xdr(mut arguments)) = random.choice(&calls).unwrap().clone();
        let at = random.usize(..arguments.len() / 4) * 4;
        let word = [0, 1, 2, 7, 1 << 31, u32::MAX, random.u32(..)][random.usize(..7)];
        arguments[at..at + 4].copy_from_slice(&word.to_be_bytes());
        if random.u8(..4) == 0 {
            arguments.truncate(random.usize(..arguments.len()));
        }
        nfs.send(&call(xid, NFS, 3, procedure, &Xdr(arguments)));
        assert_eq!(nfs.receive().word(), xid);
    }
    assert!(server.run("ls -lR main:/").contains("tree"));
}

#[test]
fn the_portmapper_names_the_port_over_tcp_and_udp() {
    let server = Server::configured("", &["--portmapper", "0"]);
    let (port, nfs_port) = (server.process().port_of("portmapper"), u32::from(server.nfs));
    let (mut tcp, udp) = (Nfs::connect(port), UdpSocket::bind("127.0.0.1:0").unwrap());
    udp.set_read_timeout(Some(TIMEOUT)).unwrap();
    udp.connect(("127.0.0.1", port)).unwrap();
    udp.send(b"junk").unwrap();
    // This call gets no answer, because the refusal would be longer than the call.
    udp.send(&Xdr::default().words(&[9, 0, 3]).0).unwrap();

    for (program, transport, expected) in
        [(NFS, 6, nfs_port), (MOUNT, 6, nfs_port), (NFS, 17, 0), (100_021, 6, 0)]
    {
        let mapping = Xdr::default().words(&[program, 3, transport, 0]);
        assert_eq!(tcp.exchange(PORTMAPPER, 2, 3, &mapping).rest(), [expected]);
        udp.send(&call(5, PORTMAPPER, 2, 3, &mapping)).unwrap();
        let mut reply = [0; 100];
        let length = udp.recv(&mut reply).unwrap();
        assert_eq!(Xdr(reply[..length].to_vec()).rest(), [5, 1, 0, 0, 0, 0, expected]);
    }
    assert_eq!(tcp.exchange(PORTMAPPER, 2, 1, &Xdr::default().words(&[NFS, 3, 6, 9])).rest(), [0]);
}
