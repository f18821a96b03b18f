//! Carries datagrams on loopback as a NAT does, and can be cut.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;

use tokio::net::UdpSocket;
use tokio::runtime::{Builder, Runtime};

const LOOPBACK: &str = "127.0.0.1";
const CUT: u16 = 0;

pub struct Wire {
    pub port: u16,
    target: Arc<AtomicU16>,
    _runtime: Runtime,
}

impl Wire {
    pub fn to(port: u16) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (front, target) =
            (runtime.block_on(UdpSocket::bind((LOOPBACK, 0))).unwrap(), Arc::new(port.into()));
        let port = front.local_addr().unwrap().port();
        runtime.spawn(relay(front.into(), Arc::clone(&target)));
        Self { port, target, _runtime: runtime }
    }

    pub fn cut(&self) {
        self.lead_to(CUT);
    }

    pub fn lead_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }
}

async fn relay(front: Arc<UdpSocket>, target: Arc<AtomicU16>) {
    let (mut backs, mut datagram) = (HashMap::new(), [0; 2048]);
    while let Ok((length, sender)) = front.recv_from(&mut datagram).await {
        let port = target.load(SeqCst);
        if port == CUT {
            continue;
        }
        if let Entry::Vacant(vacancy) = backs.entry(sender) {
            let back = Arc::clone(vacancy.insert(Arc::new(UdpSocket::bind((LOOPBACK, 0)).await.unwrap())));
            let (front, target) = (Arc::clone(&front), Arc::clone(&target));
            tokio::spawn(async move {
                while let Ok(length) = back.recv(&mut datagram).await {
                    if target.load(SeqCst) != CUT {
                        let _ = front.send_to(&datagram[..length], sender).await;
                    }
                }
            });
        }
        let _ = backs[&sender].send_to(&datagram[..length], (LOOPBACK, port)).await;
    }
}
