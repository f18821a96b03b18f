//! Clients that take all they can, from a server that dies if it passes its memory budget.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use helixfs_protocol::client::Client;
use helixfs_wire::op;
use socket2::{Domain, Socket, Type};

use crate::http::metric;
use crate::instances::hold;
use crate::nfs_client::{self, GETATTR, NFS, Nfs, Xdr, call, marked};
use crate::nfs4_client::{self, ANONYMOUS, READING, Session, op as operation, put};
use crate::ninep_client::{self, EMFILE, NineP, READ_WRITE, RLERROR, ROOT, message, walk};
use crate::process::allow_many_files;
use crate::server::{Server, TIMEOUT, eventually, is_closed, noise};

const MIB: usize = 1 << 20;
/// The most that a flood may add to what is resident: the pools of buffers, and some thousand connections' own.
const BUDGET: u64 = 1 << 30;
/// The allocator takes its address space by the GiB. Each flood asks for twice this, or more.
const CAP: u64 = 2304 << 20;
/// So many client addresses that they cannot each have their whole share of a pool.
const SOURCES: usize = 6;

/// A server, and a mount from an address of its own that must go on working.
struct Victim {
    server: Server,
    token: String,
    nfs: Nfs,
    file: Vec<u8>,
    resident: u64,
}

impl Victim {
    fn new() -> Self {
        allow_many_files();
        let server = Server::start();
        server.process().cap_memory(CAP);
        server.put("f", &noise(1, MIB));
        let token = server.share("", "rwlu");
        let ((nfs, file), resident) = (Nfs::with_file(&server, &token), server.process().memory("VmHWM"));
        Self { server, token, nfs, file, resident }
    }

    /// Whether the reads of a flood have reached the volume. Nothing else reads before them.
    fn is_flooded(&self) -> bool {
        metric(self.server.http, "volume_read_bytes_total", &[]) > Some(0.0)
    }

    /// Asserts that the old mount and a new one work, and that the server has kept to its budget.
    fn still_serves(&mut self) {
        let (mut ninep, data) = (NineP::with_file_open(&self.server, &self.token), noise(2, MIB));
        self.nfs.write(&self.file, 0, &data, 2).unwrap();
        assert!(self.nfs.read(&self.file, 0, MIB as u32).unwrap().0 == data);
        assert_eq!(ninep.read(1, 0, 4096).unwrap(), data[..4096]);
        let grown = self.server.process().memory("VmHWM") - self.resident;
        println!("the flood took {} MiB", grown >> 20);
        assert!(grown < BUDGET);
    }

    /// A connection that has shown a capability.
    fn nfs_from(&self, source: usize) -> TcpStream {
        let mut nfs = Nfs { stream: connect_from(source, self.server.nfs), xid: 0 };
        assert_eq!(nfs.status(GETATTR, Xdr::of(&self.file)), 0);
        nfs.stream
    }

    /// A session that has shown a capability.
    fn nfs4_from(&self, source: usize, name: &str) -> Session {
        let mut session = Session::on(Nfs { stream: connect_from(source, self.server.nfs), xid: 0 }, name, 1);
        session.end_reclaim();
        session.find(&self.token).map(|_| session).unwrap()
    }

    /// A session with the file open as fid 1, and its socket.
    fn ninep_from(&self, source: usize) -> (NineP, TcpStream) {
        let stream = connect_from(source, self.server.ninep);
        let mut client = NineP(Box::new(stream.try_clone().unwrap())).start(&self.token, 2 * MIB as u32);
        client.open(1, &["f"], READ_WRITE).unwrap();
        (client, stream)
    }
}

fn connect_from(source: usize, port: u16) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    // With a large buffer, the kernel would hold the replies that must back up in the server.
    socket.set_recv_buffer_size(4096).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 1, 1 + source as u8], 0)).into()).unwrap();
    socket.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.into()
}

/// Sends as much as the server takes at once.
fn push(mut stream: TcpStream, bytes: &[u8]) -> TcpStream {
    stream.set_nonblocking(true).unwrap();
    let _ = stream.write_all(bytes);
    stream
}

#[test]
#[ignore = "needs thousands of descriptors"]
fn clients_that_stall_in_mid_frame_starve_nobody() {
    let (mut victim, whole) = (Victim::new(), vec![0; MIB]);
    let [record, write] = [marked(&whole, true), ninep_client::write(1, 0, &whole).frame(1)];
    let _flood = Vec::from_iter((0..SOURCES).cycle().take(1500).map(|source| {
        [
            push(connect_from(source, victim.server.nfs), &record[..MIB / 8]),
            push(victim.nfs_from(source), &record[..MIB / 8]),
            push(victim.ninep_from(source).1, &write[..MIB / 8]),
        ]
    }));
    victim.still_serves();
}

#[test]
#[ignore = "needs thousands of descriptors"]
fn clients_that_never_read_starve_nobody() {
    let mut victim = Victim::new();
    let arguments = Xdr::of(&victim.file).words(&[0, 0, MIB as u32]);
    let nfs = (1..300).flat_map(|xid| marked(&call(xid, NFS, 3, nfs_client::READ, &arguments), true));
    let ninep = (1..300).flat_map(|tag| message(ninep_client::READ, 1).long(0).word(MIB as u32).frame(tag));
    let (nfs, ninep) = (Vec::from_iter(nfs), Vec::from_iter(ninep));
    let flood = |source| [push(victim.nfs_from(source), &nfs), push(victim.ninep_from(source).1, &ninep)];
    let _flood = Vec::from_iter((0..SOURCES).cycle().take(200).map(flood));
    eventually(|| victim.is_flooded());
    victim.still_serves();
}

#[test]
#[ignore = "needs thousands of descriptors"]
fn nfs4_clients_that_never_read_starve_nobody() {
    let mut victim = Victim::new();
    let _flood = Vec::from_iter((0..400).map(|number| {
        let session = victim.nfs4_from(number % SOURCES, &number.to_string());
        // A read that is not the last operation is copied into the reply.
        let (file, read) = (put(&victim.file), nfs4_client::read(ANONYMOUS, MIB as u32));
        let calls = (1..128).flat_map(|slot| {
            let operations = [session.sequence(slot, 1, false), file.clone(), read.clone(), file.clone()];
            marked(&call(slot, NFS, 4, 1, &nfs4_client::compound(2, &operations)), true)
        });
        let calls = Vec::from_iter(calls);
        push(session.nfs.stream, &calls)
    }));
    eventually(|| victim.is_flooded());
    victim.still_serves();
}

#[test]
#[ignore = "opens 160,000 files"]
fn one_address_cannot_take_every_nfs4_state() {
    let mut victim = Victim::new();
    let mut owners = (0..).map(|owner: u32| format!("{owner:1024}"));
    let start = operation(nfs4_client::OPEN).words(&[0, READING, 0, 0, 0]);
    let mut open = || start.clone().opaque(owners.next().unwrap()).words(&[0, 4]);
    let mut clients = ["a", "b", "c", "d"].map(|name| victim.nfs4_from(0, name));
    let mut opens = [0; 4];
    for (client, count) in clients.iter_mut().zip(&mut opens) {
        while let 0 =
            client.status(&Vec::from_iter([put(&victim.file)].into_iter().chain((0..60).map(|_| open()))))
        {
            *count += 60;
        }
    }
    assert!(opens[0] > 65_000 && opens[3] < 1000, "{opens:?}");
    victim.nfs4_from(1, "other").open_as(&victim.file, [READING, 0], false).unwrap();
    victim.still_serves();
}

#[test]
#[ignore = "needs thousands of descriptors"]
fn native_clients_that_never_read_stay_within_the_budget() {
    let mut victim = Victim::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    // Nothing reads the answers once the runtime has stopped turning.
    runtime.block_on(async {
        let mut clients = Vec::new();
        for _ in 0..400 {
            let client =
                Client::connect(&victim.server.address(), victim.token.parse().unwrap()).await.unwrap();
            clients.push((client.resolve("f").await.unwrap().handle, client));
        }
        for (file, client) in clients.into_iter().cycle().take(400 * 12) {
            let read = op::Read { file, offset: 0, length: MIB as u32, open: None };
            tokio::spawn(async move { client.ask(read).await });
        }
    });
    eventually(|| {
        runtime.block_on(async { tokio::time::sleep(Duration::from_millis(200)).await });
        victim.is_flooded()
    });
    victim.nfs.stream = victim.nfs_from(0);
    victim.still_serves();
}

#[test]
fn reads_that_wait_for_a_lock_leave_its_holder_the_memory_to_commit() {
    let victim = Victim::new();
    let mut holder = hold(&victim.server, "main:/f --mode wx", r#"head -c 3M /dev/zero >"$HELIXFS_FILE""#);
    let mut readers = [(); 12].map(|()| NineP::connect(&victim.server).start(&victim.token, 2 * MIB as u32));
    readers.iter_mut().for_each(|reader| reader.open(1, &["f"], READ_WRITE).unwrap());
    for (reader, tag) in (0..readers.len()).flat_map(|reader| (1..16).map(move |tag| (reader, tag))) {
        readers[reader].send(tag, &message(ninep_client::READ, 1).long(0).word(MIB as u32));
    }
    drop(holder.stdin.take());
    eventually(|| holder.try_wait().unwrap().is_some());
    assert!(holder.wait().unwrap().success());
    std::thread::scope(|scope| {
        for reader in &mut readers {
            scope.spawn(|| assert!((1..16).all(|_| reader.next_reply().1 != RLERROR)));
        }
    });
}

#[test]
#[ignore = "takes ten seconds"]
fn a_slow_reader_is_not_taken_for_one_that_has_stalled() {
    let victim = Victim::new();
    let reads = (1..16).flat_map(|tag| message(ninep_client::READ, 1).long(0).word(MIB as u32).frame(tag));
    let (reads, mut slow) = (Vec::from_iter(reads), victim.ninep_from(0).1);
    slow.write_all(&reads).unwrap();
    // These want the same memory for as long as the test lasts.
    let _flood = Vec::from_iter((0..100).map(|_| push(victim.ninep_from(0).1, &reads)));
    for piece in 0..15 * MIB / 4096 {
        slow.read_exact(&mut [0; 4096]).unwrap();
        std::thread::sleep(Duration::from_millis(if piece < 400 { 15 } else { 0 }));
    }
}

#[test]
#[ignore = "needs thousands of descriptors"]
fn one_address_cannot_take_every_connection() {
    let mut victim = Victim::new();
    let mut unauthenticated = Vec::from_iter((0..3000).map(|_| connect_from(0, victim.server.nfs)));
    assert!(is_closed(&mut unauthenticated[0]));
    let mut holders = Vec::new();
    let getattr = marked(&call(1, NFS, 3, GETATTR, &Xdr::of(&victim.file)), true);
    loop {
        let mut stream = connect_from(0, victim.server.nfs);
        if stream.write_all(&getattr).is_err() || is_closed(&mut stream) {
            break;
        }
        holders.push(stream);
    }
    assert_eq!(holders.len(), 2047);
    Nfs::mounted(&victim.server, &victim.token);
    victim.still_serves();
}

#[test]
#[ignore = "takes half a million requests"]
fn one_address_cannot_take_every_fid() {
    const BATCH: u32 = 128;
    let mut victim = Victim::new();
    let fill = |client: &mut NineP| {
        let mut batches = (2..).step_by(BATCH as usize).map(|first| {
            let walks = (0..BATCH).flat_map(|at| walk(ROOT, first + at, &[]).frame(at as u16));
            client.0.write_all(&Vec::from_iter(walks)).unwrap();
            (0..BATCH).filter(|_| client.next_reply().1 != RLERROR).count()
        });
        let fids = 2 + batches.by_ref().take_while(|made| *made == BATCH as usize).sum::<usize>();
        assert_eq!(client.ask(walk(ROOT, u32::MAX - 1, &[])), Err(EMFILE));
        fids
    };
    let mut clients = [(); 3].map(|()| victim.ninep_from(0).0);
    let fids = clients.each_mut().map(fill);
    assert!(fids[0] > 262_000 && fids[2] < 1000, "{fids:?}");
    victim.still_serves();
}
