//! Clients move money between files on three volumes, over a simulated network and in simulated time.
//! At any request, a volume may lose power, a link may be cut, or the client may die.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use helixfs_protocol::client::{self, Client, FileSet};
use helixfs_store::disk::SimulatedDisk;
use helixfs_volumes::Volume;
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::*;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;

use crate::rig::{TUNING, plain, reached, sweep};

const VOLUMES: usize = 3;
const ACCOUNTS: [&str; 2] = ["a", "b"];
const START: i64 = 1000;
const TOTAL: i64 = START * (VOLUMES * ACCOUNTS.len()) as i64;
const CLIENTS: usize = 3;
const TRANSFERS: usize = 12;
const LEASE: Duration = Duration::from_millis(300);
const PROTOCOL: [&str; 5] = ["Begin", "Prepare", "CommitSet", "Settle", "Forget"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    RequestLost,
    ReplyLost,
    PowerCutDuring,
    PowerCutAfter,
    ClientDies,
}

const FAULTS: [Fault; 5] =
    [Fault::RequestLost, Fault::ReplyLost, Fault::PowerCutDuring, Fault::PowerCutAfter, Fault::ClientDies];

struct Node {
    disk: Arc<SimulatedDisk>,
    volume: Arc<Volume>,
    /// Closed with the power. Unlike a channel, it wakes those who wait in a fixed order.
    power: Arc<Semaphore>,
}

impl Node {
    fn on(disk: Arc<SimulatedDisk>) -> Self {
        let volume = Volume::open_idle(disk.clone(), TUNING).unwrap().into();
        Self { volume, disk, power: Semaphore::new(0).into() }
    }
}

struct World {
    random: Mutex<Rng>,
    nodes: Mutex<Vec<Node>>,
    is_calm: Mutex<bool>,
    transfers: Mutex<BTreeMap<String, Transfer>>,
}

/// Its volumes, and whether its client was told that it was committed or refused.
type Transfer = (Vec<usize>, Option<bool>);

/// A session with one run of one volume.
struct Link {
    world: Arc<World>,
    node: usize,
    agent: Arc<dyn Agent>,
    power: Arc<Semaphore>,
    death: Arc<Notify>,
}

impl World {
    fn below(&self, end: usize) -> usize {
        self.random.lock().usize(..end)
    }

    async fn pause(&self, most_millis: usize) {
        sleep(Duration::from_millis(1 + self.below(most_millis) as u64)).await;
    }

    fn connect(self: &Arc<Self>, node: usize, death: &Arc<Notify>) -> Client {
        let Node { volume, power, .. } = &self.nodes.lock()[node];
        let (world, death) = (Arc::clone(self), Arc::clone(death));
        let link = Link { world, node, agent: volume.new_agent(), power: Arc::clone(power), death };
        Client::new(Arc::new(link), volume.owner_token().unwrap()).with_patience(Duration::from_secs(2))
    }

    fn connect_all(self: &Arc<Self>, death: &Arc<Notify>) -> [Client; VOLUMES] {
        std::array::from_fn(|node| self.connect(node, death))
    }

    fn cut_power(&self, node: usize) {
        let (seed, mut nodes) = (self.random.lock().u64(..), self.nodes.lock());
        nodes[node].power.close();
        nodes[node] = Node::on(nodes[node].disk.after_power_cut(seed));
    }

    fn fault_for(&self, request: &Request) -> Option<Fault> {
        let text = format!("{request:?}");
        let step = PROTOCOL.into_iter().find(|step| text.starts_with(step));
        if *self.is_calm.lock() || self.below(if step.is_some() { 14 } else { 300 }) > 0 {
            return None;
        }
        let fault = FAULTS[self.below(FAULTS.len())];
        reached("faults");
        step.inspect(|step| reached(&format!("{step}/{fault:?}")));
        Some(fault)
    }
}

impl Agent for Link {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        let (world, cut) = (&self.world, || Err(Error::Unreachable("cut".into())));
        let exchange = async move {
            let fault = world.fault_for(&request);
            world.pause(3).await;
            let mut running = self.agent.call(caller, request);
            let reply = match fault {
                Some(Fault::RequestLost) => return cut(),
                Some(Fault::PowerCutDuring) => {
                    tokio::time::timeout(Duration::ZERO, &mut running).await.unwrap_or_else(|_| cut())
                }
                _ => running.await,
            };
            match fault {
                Some(Fault::PowerCutDuring | Fault::PowerCutAfter) => world.cut_power(self.node),
                Some(Fault::ReplyLost) => return cut(),
                Some(Fault::ClientDies) => {
                    self.death.notify_one();
                    sleep(LEASE).await;
                    return cut();
                }
                _ => world.pause(3).await,
            }
            reply
        };
        Box::pin(async move {
            tokio::select! {
                biased;
                _ = self.power.acquire() => cut(),
                reply = exchange => reply,
            }
        })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let agent = Arc::clone(&self.agent);
        tokio::spawn(async move {
            sleep(LEASE).await;
            drop(agent);
        });
    }
}

fn balance(bytes: Vec<u8>) -> i64 {
    String::from_utf8(bytes).unwrap().parse().unwrap()
}

/// Pays from one account into one or two others, and leaves a receipt on each of their volumes.
async fn transfer(world: &Arc<World>, name: &str, death: &Arc<Notify>) -> Result<()> {
    let (clients, mut set, mut changes) = (world.connect_all(death), FileSet::new(), BTreeMap::new());
    let account = || (world.below(VOLUMES), ACCOUNTS[world.below(ACCOUNTS.len())]);
    for _ in 0..=world.below(2) {
        let amount = world.below(50) as i64;
        *changes.entry(account()).or_insert(0) -= amount;
        *changes.entry(account()).or_insert(0) += amount;
    }
    let nodes = Vec::from_iter(BTreeSet::from_iter(changes.keys().map(|(node, _)| *node)));
    world.transfers.lock().insert(name.to_owned(), (nodes.clone(), None));
    for ((node, account), change) in changes {
        let file = set.open(&clients[node], account, Mode::WriteOriginal).await?;
        file.replace((balance(file.read().await?) + change).to_string().as_bytes()).await?;
    }
    for node in nodes {
        set.write(&clients[node], name, b"paid").await?;
    }
    set.commit().await
}

async fn pay(world: Arc<World>, client: usize) {
    for name in (0..TRANSFERS).map(|number| format!("{client}-{number}")) {
        let death = Arc::default();
        let told = tokio::select! {
            biased;
            () = Notify::notified(&death) => None,
            outcome = transfer(&world, &name, &death) => match outcome {
                Err(Error::Undecided(_)) => None,
                outcome => Some(outcome.is_ok()),
            },
        };
        world.transfers.lock().get_mut(&name).unwrap().1 = told;
    }
}

/// What each server does about its own volume.
async fn recover(world: Arc<World>, node: usize) {
    loop {
        // Now and then a transaction stays in doubt beyond the time for which a snapshot goes first.
        world.pause(if world.below(4) == 0 { 3000 } else { 300 }).await;
        let (death, ids) =
            (&Arc::default(), Vec::from_iter(world.nodes.lock().iter().map(|it| it.volume.key().id())));
        let (own, world) = (world.connect(node, death), &world);
        let reach = |participant: Participant| {
            let other = world.connect(ids.binary_search(&participant.volume).unwrap(), death);
            std::future::ready(Ok(Arc::clone(&other.binding().agent)))
        };
        // Their own order is that of their random numbers.
        let mut all = own.transactions().await.unwrap_or_default();
        all.sort_by_key(|unfinished| unfinished.since);
        for unfinished in all {
            let _tried_again_later = client::recover(&*own.binding().agent, unfinished, reach).await;
        }
    }
}

async fn run_disks(world: Arc<World>) {
    for turn in 0_u64.. {
        world.pause(4).await;
        for Node { volume, .. } in &*world.nodes.lock() {
            volume.sync().unwrap();
            if turn % 200 == 0 {
                volume.checkpoint().unwrap();
                volume.reclaim();
            }
        }
    }
}

async fn take_snapshots(world: Arc<World>) {
    for number in 0.. {
        world.pause(300).await;
        let mut set = FileSet::new();
        for client in world.connect_all(&Arc::default()) {
            set.snapshot(&client, plain(&format!("cut-{number}"))).unwrap();
        }
        let _judged_at_the_end = set.commit().await;
    }
}

/// A receipt that has been seen on one volume is never then missing from another.
async fn watch_receipts(world: Arc<World>) {
    loop {
        world.pause(5).await;
        let mut open = world.transfers.lock().clone();
        open.retain(|_, (_, told)| told.is_none());
        let Some((name, (nodes, _))) = world.random.lock().choice(open) else { continue };
        if nodes.len() == 1 {
            continue;
        }
        let (clients, mut was_seen) = (world.connect_all(&Arc::default()), false);
        for node in nodes.iter().chain(&nodes) {
            let found = clients[*node].resolve(&name).await;
            assert!(!was_seen || found != Err(Error::NotFound), "{name} was seen and then missed");
            was_seen |= found.inspect(|_| reached("receipts_seen")).is_ok();
        }
    }
}

async fn total(clients: &[Client], above: &[Name]) -> i64 {
    let mut total = 0;
    for (client, account) in clients.iter().flat_map(|client| ACCOUNTS.map(|account| (client, account))) {
        total += balance(client.read(&[above, &[Name::new(account).unwrap()]].concat()).await.unwrap());
    }
    total
}

async fn run(seed: u64) {
    let mut nodes = Vec::from_iter((0..VOLUMES).map(|_| Node::on(SimulatedDisk::new(1 << 30))));
    nodes.sort_by_key(|node| node.volume.key().id());
    let (random, transfers) = (Rng::with_seed(seed).into(), Mutex::default());
    let world = Arc::new(World { random, nodes: nodes.into(), is_calm: true.into(), transfers });
    tokio::spawn(run_disks(Arc::clone(&world)));
    for (client, account) in
        world.connect_all(&Arc::default()).iter().flat_map(|client| ACCOUNTS.map(|it| (client, it)))
    {
        client.write(account, START.to_string().as_bytes()).await.unwrap();
    }

    *world.is_calm.lock() = false;
    (0..VOLUMES).for_each(|node| drop(tokio::spawn(recover(Arc::clone(&world), node))));
    let onlookers =
        [tokio::spawn(take_snapshots(Arc::clone(&world))), tokio::spawn(watch_receipts(Arc::clone(&world)))];
    for payer in Vec::from_iter((0..CLIENTS).map(|client| tokio::spawn(pay(Arc::clone(&world), client)))) {
        payer.await.unwrap();
    }
    for onlooker in onlookers {
        onlooker.abort();
        assert!(onlooker.await.unwrap_err().is_cancelled());
    }
    *world.is_calm.lock() = true;
    sleep(Duration::from_secs(8)).await;

    let clients = world.connect_all(&Arc::default());
    for client in &clients {
        assert_eq!(client.transactions().await.unwrap(), []);
    }
    assert_eq!(total(&clients, &[]).await, TOTAL);
    let transfers = world.transfers.lock().clone();
    for (name, (nodes, told)) in &transfers {
        let mut there = BTreeSet::from_iter(*told);
        for node in nodes {
            there.insert(clients[*node].resolve(name).await.is_ok());
        }
        assert_eq!(there.len(), 1, "{name} on {nodes:?}, of which its client was told {told:?}");
        reached("transfers");
        told.filter(|is_committed| *is_committed).inspect(|_| reached("commits"));
    }
    let snapshots = clients[0].snapshots().await.unwrap();
    for name in snapshots.iter().map(|snapshot| Name::new(snapshot.name.as_str()).unwrap()) {
        assert_eq!(total(&clients, &[Name::history(), name.clone()]).await, TOTAL, "{name}");
        reached("snapshots");
    }
}

#[test]
fn no_fault_at_any_step_splits_or_loses_a_transfer() {
    let faults =
        Vec::from_iter(PROTOCOL.iter().flat_map(|step| FAULTS.map(|fault| format!("{step}/{fault:?}"))));
    let cases = faults.iter().map(String::as_str).chain(["commits", "snapshots", "receipts_seen"]);
    let counts = sweep("transfers", 0..24, &Vec::from_iter(cases), |seed| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(run(seed));
    });
    let is_replay = counts["transfers"] < (24 * CLIENTS * TRANSFERS) as u64;
    assert!(is_replay || (counts["commits"] > 200 && counts["snapshots"] > 24));
}
