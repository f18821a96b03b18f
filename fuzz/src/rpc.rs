//! What an unauthenticated client can send to the ports of NFS and the portmapper: any bytes, in any pieces.

use std::sync::Arc;

use helixfs_gateway::{Gateway, serve_portmapper};
use helixfs_wire::{Agent, Pending, Refusal, Result, Server, VolumeId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};

use crate::dice::Dice;
use crate::fixture::{Dialler, simulate};
use crate::nfs::{LAST_FRAGMENT, MOUNT, NFS, call, receive, words};

const PORTMAPPER: u32 = 100_000;

struct NoVolumes;

impl Server for NoVolumes {
    fn agent(&self, _: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async { Err(Refusal::UnknownVolume.into()) })
    }
}

pub fn run(input: &[u8]) -> usize {
    let mut dice = Dice(input);
    simulate(async {
        if dice.one_in(8) { send_datagram(&record(&mut dice)).await } else { send_stream(&mut dice).await }
    })
}

fn record(dice: &mut Dice<'_>) -> Vec<u8> {
    let (program, version) = *dice.pick(&[(NFS, 3), (NFS, 4), (MOUNT, 3), (PORTMAPPER, 2)]);
    let mut record = call(0, [program, version, dice.below(24) as u32], dice);
    record.extend(dice.bytes());
    if dice.one_in(2) {
        dice.mangle(&mut record);
    }
    record
}

/// Whatever comes back is whole replies, and then the end.
async fn send_stream(dice: &mut Dice<'_>) -> usize {
    let dialler = Dialler::to(|pipes| Gateway::new(Arc::new(NoVolumes)).serve_nfs(pipes));
    let (mut stream, mut bytes, piece) = (dialler.connect(), Vec::new(), 1 + dice.below(256));
    while !dice.is_spent() {
        if dice.one_in(16) {
            bytes.extend(dice.bytes());
        }
        let record = record(dice);
        for fragment in record.chunks(1 + dice.below(256)) {
            bytes.extend(words(&[fragment.len() as u32]).iter().chain(fragment));
        }
        let last = dice.bytes();
        bytes.extend(words(&[LAST_FRAGMENT | last.len() as u32]).iter().chain(last));
    }
    for piece in bytes.chunks(piece) {
        // It hangs up on what it cannot understand.
        let _ = stream.write_all(piece).await;
        tokio::task::yield_now().await;
    }
    stream.shutdown().await.unwrap();
    bytes.clear();
    stream.read_to_end(&mut bytes).await.unwrap();
    let (mut unread, mut replies) = (&bytes[..], 0);
    while !unread.is_empty() {
        receive(&mut unread).await;
        replies += 1;
    }
    replies
}

/// A forged sender must not be able to have someone else flooded.
async fn send_datagram(datagram: &[u8]) -> usize {
    let udp = || UdpSocket::bind("127.0.0.1:0");
    let (client, server) = (udp().await.unwrap(), udp().await.unwrap());
    client.connect(server.local_addr().unwrap()).await.unwrap();
    tokio::spawn(serve_portmapper(TcpListener::bind("127.0.0.1:0").await.unwrap(), server, 2049));
    let last_xid = !datagram.first_chunk().copied().map_or(0, u32::from_be_bytes);
    client.send(datagram).await.unwrap();
    client.send(&call(last_xid, [PORTMAPPER, 2, 0], &mut Dice(&[]))).await.unwrap();
    let mut reply = [0; 1024];
    let length = client.recv(&mut reply).await.unwrap();
    let is_answered = !reply.starts_with(&last_xid.to_be_bytes());
    assert!(!is_answered || length <= datagram.len(), "{length} bytes answer {}", datagram.len());
    is_answered.into()
}
