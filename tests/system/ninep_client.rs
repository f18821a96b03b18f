//! Raw 9P2000.L messages, sharing no code with the server.

use std::io::{Read, Write};

use crate::server::{Server, connect};

pub const RLERROR: u8 = 7;
pub const STATFS: u8 = 8;
pub const LOPEN: u8 = 12;
pub const LCREATE: u8 = 14;
pub const SYMLINK: u8 = 16;
pub const MKNOD: u8 = 18;
pub const RENAME: u8 = 20;
pub const READLINK: u8 = 22;
pub const GETATTR: u8 = 24;
pub const SETATTR: u8 = 26;
pub const XATTRWALK: u8 = 30;
pub const XATTRCREATE: u8 = 32;
pub const READDIR: u8 = 40;
pub const FSYNC: u8 = 50;
pub const LOCK: u8 = 52;
pub const GETLOCK: u8 = 54;
pub const LINK: u8 = 70;
pub const MKDIR: u8 = 72;
pub const RENAMEAT: u8 = 74;
pub const UNLINKAT: u8 = 76;
pub const VERSION: u8 = 100;
pub const AUTH: u8 = 102;
pub const ATTACH: u8 = 104;
pub const FLUSH: u8 = 108;
pub const WALK: u8 = 110;
pub const READ: u8 = 116;
pub const WRITE: u8 = 118;
pub const CLUNK: u8 = 120;
pub const REMOVE: u8 = 122;

pub const ENOENT: u32 = 2;
pub const EIO: u32 = 5;
pub const EBADF: u32 = 9;
pub const EACCES: u32 = 13;
pub const EXDEV: u32 = 18;
pub const EINVAL: u32 = 22;
pub const EMFILE: u32 = 24;
pub const EROFS: u32 = 30;
pub const ENODATA: u32 = 61;
pub const ESTALE: u32 = 116;
pub const EDQUOT: u32 = 122;

pub const ROOT: u32 = 0;
pub const READ_WRITE: u32 = 2;
pub const EXCLUSIVE: u8 = 1;
pub const UNLOCK: u8 = 2;
pub const WAIT: u32 = 1;

#[derive(Clone)]
pub struct Message {
    pub kind: u8,
    pub body: Vec<u8>,
}

/// Most messages start with a fid.
pub fn message(kind: u8, first: u32) -> Message {
    Message { kind, body: first.to_le_bytes().to_vec() }
}

impl Message {
    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.body.extend(bytes);
        self
    }

    pub fn word(self, value: u32) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn long(self, value: u64) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn text(self, text: &str) -> Self {
        self.raw(&(text.len() as u16).to_le_bytes()).raw(text.as_bytes())
    }

    pub fn frame(&self, tag: u16) -> Vec<u8> {
        [&(self.body.len() as u32 + 7).to_le_bytes()[..], &[self.kind], &tag.to_le_bytes(), &self.body]
            .concat()
    }
}

pub fn walk(from: u32, to: u32, names: &[&str]) -> Message {
    let start = message(WALK, from).word(to).raw(&(names.len() as u16).to_le_bytes());
    names.iter().fold(start, |walk, name| walk.text(name))
}

pub fn write(fid: u32, offset: u64, data: &[u8]) -> Message {
    message(WRITE, fid).long(offset).word(data.len() as u32).raw(data)
}

pub fn lock(fid: u32, kind: u8, flags: u32) -> Message {
    message(LOCK, fid).raw(&[kind]).word(flags).long(10).long(5).word(42).text("host")
}

pub fn attach(fid: u32, path: &str) -> Message {
    message(ATTACH, fid).word(u32::MAX).text("").text(path).word(0)
}

pub fn flush(old_tag: u16) -> Message {
    Message { kind: FLUSH, body: old_tag.to_le_bytes().to_vec() }
}

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct NineP(pub Box<dyn Stream>);

impl NineP {
    pub fn connect(server: &Server) -> Self {
        Self(Box::new(connect(server.ninep)))
    }

    /// A session whose fid `ROOT` is the top of a share.
    pub fn attached(server: &Server, path: &str) -> Self {
        Self::connect(server).start(path, 1 << 16)
    }

    /// As [`NineP::attached`], with the file `f` open as fid 1.
    pub fn with_file_open(server: &Server, path: &str) -> Self {
        let mut client = Self::attached(server, path);
        client.open(1, &["f"], READ_WRITE).unwrap();
        client
    }

    pub fn start(mut self, path: &str, msize: u32) -> Self {
        self.ask(message(VERSION, msize).text("9P2000.L")).unwrap();
        self.ask(attach(ROOT, path)).unwrap();
        self
    }

    pub fn send(&mut self, tag: u16, message: &Message) {
        self.0.write_all(&message.frame(tag)).unwrap();
    }

    /// `None` if the server has closed the connection.
    pub fn receive(&mut self) -> Option<(u16, Message)> {
        let mut header = [0; 7];
        match self.0.read_exact(&mut header) {
            Err(error) if error.kind() != std::io::ErrorKind::WouldBlock => return None,
            read => read.unwrap(),
        }
        let mut body = vec![0; u32::from_le_bytes(*header.first_chunk().unwrap()) as usize - 7];
        self.0.read_exact(&mut body).unwrap();
        Some((u16::from_le_bytes([header[5], header[6]]), Message { kind: header[4], body }))
    }

    /// The tag and the kind of the next reply.
    pub fn next_reply(&mut self) -> (u16, u8) {
        self.receive().map(|(tag, reply)| (tag, reply.kind)).unwrap()
    }

    /// The body of the reply, or its error number.
    pub fn ask(&mut self, message: Message) -> Result<Vec<u8>, u32> {
        self.send(1, &message);
        let (tag, reply) = self.receive().unwrap();
        assert_eq!(tag, 1);
        if reply.kind == RLERROR {
            return Err(u32::from_le_bytes(reply.body.try_into().unwrap()));
        }
        assert_eq!(reply.kind, message.kind + 1);
        Ok(reply.body)
    }

    pub fn open(&mut self, fid: u32, names: &[&str], flags: u32) -> Result<(), u32> {
        self.ask(walk(ROOT, fid, names))?;
        self.ask(message(LOPEN, fid).word(flags)).map(drop)
    }

    pub fn read(&mut self, fid: u32, offset: u64, count: u32) -> Result<Vec<u8>, u32> {
        Ok(self.ask(message(READ, fid).long(offset).word(count))?.split_off(4))
    }

    /// Whether an exclusive lock of fid 1 is granted, as opposed to blocked.
    pub fn try_lock(&mut self) -> bool {
        let status = self.ask(lock(1, EXCLUSIVE, 0)).unwrap();
        assert!(matches!(status[..], [0 | 1]), "{status:?}");
        status == [0]
    }

    /// The number of objects in the volume.
    pub fn objects(&mut self) -> u64 {
        let reply = self.ask(message(STATFS, ROOT)).unwrap();
        let [all, free] = [32, 40].map(|at| u64::from_le_bytes(*reply[at..].first_chunk().unwrap()));
        all - free
    }
}
