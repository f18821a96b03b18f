//! A portmapper (RFC 1833, version 2) that knows only this server, and takes no registrations.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_net::pipeline::{Frame, Job, Peer};
use tokio::net::UdpSocket;

use super::{Call, MOUNT_PROGRAM, NFS_PROGRAM, NFS3_VERSION, NFS4_VERSION, Programs, Rejection};

const PROGRAM: u32 = 100_000;
const VERSION: u32 = 2;

const NULL: u32 = 0;
const SET: u32 = 1;
const UNSET: u32 = 2;
const GETPORT: u32 = 3;
const DUMP: u32 = 4;

const TCP: u32 = 6;
const UDP: u32 = 17;
const DATAGRAM_LENGTH: usize = 1024;

pub struct Portmapper {
    pub own_port: u16,
    pub nfs_port: u16,
}

impl Portmapper {
    /// Program, version, transport and port.
    fn mappings(&self) -> [[u32; 4]; 5] {
        [
            [PROGRAM, VERSION, TCP, self.own_port.into()],
            [PROGRAM, VERSION, UDP, self.own_port.into()],
            [NFS_PROGRAM, NFS3_VERSION, TCP, self.nfs_port.into()],
            [NFS_PROGRAM, NFS4_VERSION, TCP, self.nfs_port.into()],
            [MOUNT_PROGRAM, NFS3_VERSION, TCP, self.nfs_port.into()],
        ]
    }

    fn reply(&self, mut call: Call, transport: u32) -> Result<Frame, Rejection> {
        if call.program != PROGRAM {
            return Err(Rejection::Program);
        }
        call.require_version(VERSION)?;
        let mut reply = call.accept();
        match call.procedure {
            NULL => &mut reply,
            SET | UNSET => reply.put(false),
            GETPORT => {
                // As in rpcbind, any version finds the program, which then says which ones it has.
                let [program, _version, wanted]: [u32; 3] =
                    [call.arguments.get()?, call.arguments.get()?, call.arguments.get()?];
                let found =
                    self.mappings().into_iter().find(|mapping| (mapping[0], mapping[2]) == (program, wanted));
                reply.put(found.map_or(0, |mapping| mapping[3]))
            }
            // Its reply is too large for UDP.
            DUMP if transport == TCP => {
                self.mappings().into_iter().for_each(|mapping| _ = reply.put(true).words(mapping));
                reply.put(false)
            }
            _ => return Err(Rejection::Procedure),
        };
        Ok(reply.finish())
    }

    pub async fn serve_datagrams(&self, socket: UdpSocket) {
        let mut datagram = [0; DATAGRAM_LENGTH];
        loop {
            let Ok((length, sender)) = socket.recv_from(&mut datagram).await else { continue };
            let Ok(decoded) = Call::decode(Bytes::copy_from_slice(&datagram[..length])) else { continue };
            let record = decoded.and_then(|call| {
                let xid = call.xid;
                self.reply(call, UDP).map_err(|why| why.reply(xid))
            });
            let (Ok(record) | Err(record)) = record;
            let without_mark = &record.concat()[4..];
            // A reply larger than its call would let a forged sender flood someone else.
            if without_mark.len() <= length {
                // If it is lost, the client asks again.
                let _ = socket.send_to(without_mark, sender).await;
            }
        }
    }
}

impl Programs for Portmapper {
    fn job(self: Arc<Self>, call: Call, _: Arc<Peer>) -> Job {
        let xid = call.xid;
        Job::answered(self.reply(call, TCP).unwrap_or_else(|why| why.reply(xid)))
    }
}
