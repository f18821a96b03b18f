//! Raw RPC and NFSv3 calls, written from RFC 5531 and RFC 1813 and sharing no code with the server.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::server::{Server, connect};

pub const NFS: u32 = 100_003;
pub const MOUNT: u32 = 100_005;

pub const GETATTR: u32 = 1;
pub const SETATTR: u32 = 2;
pub const LOOKUP: u32 = 3;
pub const ACCESS: u32 = 4;
pub const READ: u32 = 6;
pub const WRITE: u32 = 7;
pub const CREATE: u32 = 8;
pub const MKDIR: u32 = 9;
pub const REMOVE: u32 = 12;
pub const READDIR: u32 = 16;
pub const READDIRPLUS: u32 = 17;
pub const FSSTAT: u32 = 18;
pub const FSINFO: u32 = 19;
pub const PATHCONF: u32 = 20;
pub const COMMIT: u32 = 21;

pub const PERM: u32 = 1;
pub const NOENT: u32 = 2;
pub const IO: u32 = 5;
pub const ACCES: u32 = 13;
pub const EXIST: u32 = 17;
pub const NOSPC: u32 = 28;
pub const ROFS: u32 = 30;
pub const DQUOT: u32 = 69;
pub const STALE: u32 = 70;
pub const JUKEBOX: u32 = 10_008;

/// A `sattr3` that sets nothing.
pub const NO_SETTINGS: [u32; 6] = [0; 6];

#[derive(Clone, Default)]
pub struct Xdr(pub Vec<u8>);

impl Xdr {
    pub fn of(handle: &[u8]) -> Self {
        Self::default().opaque(handle)
    }

    pub fn words(mut self, words: &[u32]) -> Self {
        self.0.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        self
    }

    pub fn opaque(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut xdr = self.words(&[bytes.as_ref().len() as u32]);
        xdr.0.extend(bytes.as_ref());
        xdr.0.resize(xdr.0.len().next_multiple_of(4), 0);
        xdr
    }

    pub fn take(&mut self, count: usize) -> Vec<u8> {
        self.0.drain(..count).collect()
    }

    pub fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    pub fn rest(mut self) -> Vec<u32> {
        (0..self.0.len() / 4).map(|_| self.word()).collect()
    }

    pub fn bytes(&mut self) -> Vec<u8> {
        let length = self.word() as usize;
        self.take(length.next_multiple_of(4))[..length].to_vec()
    }

    /// The words of something optional: 21 for attributes, or 6 for those before a change.
    pub fn optional(&mut self, words: usize) -> Option<Vec<u32>> {
        (self.word() == 1).then(|| Self(self.take(words * 4)).rest())
    }
}

/// A call from root, without its record mark.
pub fn call(xid: u32, program: u32, version: u32, procedure: u32, arguments: &Xdr) -> Vec<u8> {
    let credentials = Xdr::default().words(&[0]).opaque("test").words(&[0, 0, 0]);
    let header = Xdr::default().words(&[xid, 0, 2, program, version, procedure, 1]).opaque(credentials.0);
    [header.words(&[0, 0]).0, arguments.0.clone()].concat()
}

pub fn marked(fragment: &[u8], last: bool) -> Vec<u8> {
    [&(fragment.len() as u32 | u32::from(last) << 31).to_be_bytes(), fragment].concat()
}

pub struct Nfs {
    pub stream: TcpStream,
    pub xid: u32,
}

impl Nfs {
    pub fn connect(port: u16) -> Self {
        let stream = connect(port);
        Self { xid: u32::from(stream.local_addr().unwrap().port()) << 16, stream }
    }

    /// A connection, and the root handle of a share.
    pub fn mounted(server: &Server, token: &str) -> (Self, Vec<u8>) {
        let mut nfs = Self::connect(server.nfs);
        let root = nfs.mount(&format!("/{token}")).unwrap();
        (nfs, root)
    }

    /// A connection, and the handle of the file `f` in a share.
    pub fn with_file(server: &Server, token: &str) -> (Self, Vec<u8>) {
        let (mut nfs, root) = Self::mounted(server, token);
        let file = nfs.lookup(&root, "f").unwrap();
        (nfs, file)
    }

    pub fn send(&mut self, record: &[u8]) {
        self.stream.write_all(&marked(record, true)).unwrap();
    }

    pub fn receive(&mut self) -> Xdr {
        let mut mark = [0; 4];
        self.stream.read_exact(&mut mark).unwrap();
        let mut record = vec![0; (u32::from_be_bytes(mark) - (1 << 31)) as usize];
        self.stream.read_exact(&mut record).unwrap();
        Xdr(record)
    }

    /// The xid and the results of a call that RPC accepted.
    pub fn results(&mut self) -> (u32, Xdr) {
        let mut reply = self.receive();
        let xid = reply.word();
        assert_eq!(Xdr(reply.take(20)).rest(), [1, 0, 0, 0, 0]);
        (xid, reply)
    }

    pub fn exchange(&mut self, program: u32, version: u32, procedure: u32, arguments: &Xdr) -> Xdr {
        self.xid += 1;
        self.send(&call(self.xid, program, version, procedure, arguments));
        let (xid, results) = self.results();
        assert_eq!(xid, self.xid);
        results
    }

    fn with_status(&mut self, program: u32, procedure: u32, arguments: &Xdr) -> Result<Xdr, u32> {
        let mut results = self.exchange(program, 3, procedure, arguments);
        match results.word() {
            0 => Ok(results),
            status => Err(status),
        }
    }

    pub fn ask(&mut self, procedure: u32, arguments: Xdr) -> Result<Xdr, u32> {
        self.with_status(NFS, procedure, &arguments)
    }

    pub fn status(&mut self, procedure: u32, arguments: Xdr) -> u32 {
        self.ask(procedure, arguments).err().unwrap_or(0)
    }

    pub fn mount(&mut self, path: &str) -> Result<Vec<u8>, u32> {
        Ok(self.with_status(MOUNT, 1, &Xdr::default().opaque(path))?.bytes())
    }

    pub fn lookup(&mut self, directory: &[u8], name: &str) -> Result<Vec<u8>, u32> {
        Ok(self.ask(LOOKUP, Xdr::of(directory).opaque(name))?.bytes())
    }

    pub fn create(&mut self, directory: &[u8], name: &str) -> Result<Vec<u8>, u32> {
        let mut results =
            self.ask(CREATE, Xdr::of(directory).opaque(name).words(&[1]).words(&NO_SETTINGS))?;
        assert_eq!(results.word(), 1);
        Ok(results.bytes())
    }

    pub fn remove(&mut self, directory: &[u8], name: &str) -> Result<(), u32> {
        self.ask(REMOVE, Xdr::of(directory).opaque(name)).map(drop)
    }

    pub fn write(&mut self, file: &[u8], offset: u32, data: &[u8], stable: u32) -> Result<Xdr, u32> {
        self.ask(WRITE, Xdr::of(file).words(&[0, offset, data.len() as u32, stable]).opaque(data))
    }

    /// The write verifier.
    pub fn commit(&mut self, file: &[u8]) -> Result<Vec<u32>, u32> {
        Ok(self.ask(COMMIT, Xdr::of(file).words(&[0, 0, 0]))?.rest().split_off(23))
    }

    /// The data, and whether it reaches the end of the file.
    pub fn read(&mut self, file: &[u8], offset: u32, count: u32) -> Result<(Vec<u8>, bool), u32> {
        let mut results = self.ask(READ, Xdr::of(file).words(&[0, offset, count]))?;
        let (_, count, at_end, data) =
            (results.optional(21), results.word(), results.word(), results.bytes());
        assert_eq!(count as usize, data.len());
        Ok((data, at_end == 1))
    }
}

/// Valid arguments for procedures 1 to 21, given a folder that holds the file `f`, the link `l` and
/// the empty folder `d`.
pub fn every_procedure(root: &[u8], file: &[u8], link: &[u8]) -> Vec<(u32, Xdr)> {
    let entry = |name: &str| Xdr::of(root).opaque(name);
    let arguments = [
        Xdr::of(file),
        Xdr::of(file).words(&[1, 0o600, 0, 0, 0, 0, 0, 0]),
        entry("f"),
        Xdr::of(file).words(&[0x3f]),
        Xdr::of(link),
        Xdr::of(file).words(&[0, 0, 100]),
        Xdr::of(file).words(&[0, 0, 1, 2]).opaque("x"),
        entry("created").words(&[0]).words(&NO_SETTINGS),
        entry("made").words(&NO_SETTINGS),
        entry("symlink").words(&NO_SETTINGS).opaque("target"),
        entry("device").words(&[4]).words(&NO_SETTINGS).words(&[1, 3]),
        entry("l"),
        entry("d"),
        entry("f").opaque(root).opaque("renamed"),
        Xdr::of(file).opaque(root).opaque("linked"),
        Xdr::of(root).words(&[0, 0, 0, 0, 4096]),
        Xdr::of(root).words(&[0, 0, 0, 0, 4096, 4096]),
        Xdr::of(root),
        Xdr::of(root),
        Xdr::of(root),
        Xdr::of(file).words(&[0, 0, 0]),
    ];
    (1..).zip(arguments).collect()
}

/// Mounts a share on a connection of its own.
pub fn try_mount(server: &Server, token: &str) -> Result<Vec<u8>, u32> {
    Nfs::connect(server.nfs).mount(&format!("/{}", token.trim()))
}

/// A new server, a connection, and the root handle of a share of all of its volume.
pub fn new_mount() -> (Server, Nfs, Vec<u8>) {
    let server = Server::start();
    let (nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    (server, nfs, root)
}
