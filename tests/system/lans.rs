//! Two LANs as network namespaces. All but the netagents' link listens on each one's own loopback, so
//! nothing else can cross. The test's thread, and all that it starts, lives on the near one.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use helixfs_protocol::client::Client;
use helixfs_wire::Error;
use serde_json::json;

use crate::home::says;
use crate::namespace::Namespace;
use crate::netagent::{Netagent, new_key};
use crate::server::{Server, eventually};
use crate::transactions::{block_on, pay};

/// A server with the volume `main`, and a netagent that offers it. The server has joined the netagent.
pub struct Lan {
    pub server: Server,
    pub netagent: Netagent,
    namespace: Namespace,
}

impl Lan {
    fn new(namespace: Namespace, key: &str, end: &str) -> Self {
        let (server, netagent) = namespace.run(|| {
            let mut server = Server::with_short_lease("2s");
            let netagent = Netagent::start(key, &format!("{end} --join {} --offer main", server.native));
            server.add_arguments(&format!("--join {}", netagent.address()));
            server.restart();
            (server, netagent)
        });
        Self { server, netagent, namespace }
    }
}

pub struct Lans {
    pub near: Lan,
    far: Lan,
}

/// The second outage is longer than the lease, and than the link's own timeout.
pub const FAULTS: [&str; 4] = ["blink", "cut", "kill-near", "kill-far"];

impl Lans {
    /// The near server's keyring has the far volume as `far`.
    pub fn new() -> Self {
        let ([near, far], key) = ([(); 2].map(|()| Namespace::new()), new_key());
        near.ip(&format!("link add name wan type veth peer name wan netns {}", far.0));
        for (namespace, host) in [(&near, 1), (&far, 2)] {
            namespace.ip(&format!("address add 192.0.2.{host}/30 dev wan"));
            namespace.ip("link set wan up");
        }
        let (near, far) =
            (Lan::new(near, &key, "--accept 192.0.2.1"), Lan::new(far, &key, "--dial 192.0.2.1"));
        near.namespace.enter();
        near.netagent.logs("the link is up", 1);
        let (token, direct) = (far.server.token_of("main"), format!("192.0.2.2:{}", far.server.native));
        says(near.server.refuse(&format!("cap add far --server {direct}"), &token), "cannot reach");
        near.server.add_cap("far", &near.netagent.address(), &token);
        Self { near, far }
    }

    /// Causes a fault, and returns when it is over.
    pub fn suffer(&mut self, fault: &str) {
        if let Some(end) = fault.strip_prefix("kill-") {
            let Lan { netagent, namespace, .. } = if end == "near" { &mut self.near } else { &mut self.far };
            netagent.kill();
            std::thread::sleep(Duration::from_millis(500));
            return namespace.run(|| netagent.restart());
        }
        self.far.namespace.ip("link set wan down");
        std::thread::sleep(Duration::from_secs(if fault == "blink" { 1 } else { 6 }));
        self.far.namespace.ip("link set wan up");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn transfers_between_near_and_far_volumes_keep_their_total_through_cuts_and_kills() {
    let mut lans = Lans::new();
    lans.near.server.put("account", b"0");
    lans.near.server.tell("put - far:/account", "0");
    let addresses = [lans.near.server.address(), lans.near.netagent.address()];
    let tokens = [&lans.near, &lans.far].map(|lan| lan.server.token_of("main"));
    let (has_ended, [paid, unknown, failed]) = (AtomicBool::new(false), [0; 3].map(AtomicI64::new));
    let transfer = || async {
        let mut clients = Vec::new();
        for (address, token) in addresses.iter().zip(&tokens) {
            clients.push(Client::connect(address, token.parse().unwrap()).await?);
        }
        pay(clients, "account").await
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let start = std::time::Instant::now();
                while !has_ended.load(SeqCst) && start.elapsed() < Duration::from_secs(600) {
                    let count = match block_on(transfer()) {
                        Ok(()) => &paid,
                        Err(Error::Undecided(_)) => &unknown,
                        Err(_) => &failed,
                    };
                    count.fetch_add(1, SeqCst);
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
        }
        for fault in FAULTS.repeat(2).into_iter().map(Some).chain([None]) {
            let before = paid.load(SeqCst);
            eventually(|| paid.load(SeqCst) > before + 3);
            fault.inspect(|fault| lans.suffer(fault));
        }
        has_ended.store(true, SeqCst);
    });
    let Lans { near, far } = &lans;
    eventually(|| {
        [near, far].iter().all(|lan| lan.namespace.run(|| lan.server.json("txn list main")) == json!([]))
    });
    let [here, there] =
        ["main", "far"].map(|name| near.server.run(&format!("cat {name}:/account")).parse::<i64>().unwrap());
    let [paid, unknown, failed] = [paid, unknown, failed].map(AtomicI64::into_inner);
    println!("{paid} paid, {unknown} undecided and {failed} failed");
    assert_eq!(here + there, 0);
    assert!(failed > 0 && (paid..=paid + unknown).contains(&there), "{there}");
}
