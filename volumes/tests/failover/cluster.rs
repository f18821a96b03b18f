//! A volume with its mirrors, and all that befalls them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use helixfs_volumes::Host;
use helixfs_wire::{CheckOptions, MirrorConfig, Name, PlainName, Promotion, Result, Token, mirror_name, op};
use tokio::runtime::Runtime;

use crate::Flaw;
use crate::clients::{Client, Files, ask, create};
use crate::history::{History, REGISTERS};
use crate::machine::{Machine, paused_runtime};
use crate::network::{ARBITER, Endpoint, Network};
use crate::sweep::reached;

const STEP_MS: u64 = 5;
const FAULTS: usize = 6;
/// A cluster that is left alone for so long has a primary, with all of its mirrors back.
const RECOVERY_MS: u64 = 40_000;
const CLIENTS: [usize; 3] = [ARBITER + 1, ARBITER + 2, ARBITER + 3];

fn name() -> PlainName {
    "main".parse().unwrap()
}

pub struct Cluster {
    network: Arc<Network>,
    machines: Vec<Machine>,
    /// The clients' runtime, which keeps the true time.
    world: Runtime,
    random: fastrand::Rng,
    has_arbiter: bool,
    synchronous: usize,
}

impl Cluster {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        helixfs_store::simulation::begin(seed);
        let (mut random, network) = (fastrand::Rng::with_seed(seed), Network::new(seed, flaw));
        let has_arbiter = flaw.map_or(random.u8(..4) > 0, |flaw| flaw != Flaw::MirrorIsNotAwaited);
        let count = random.usize(2..=ARBITER);
        let synchronous = if flaw == Some(Flaw::MirrorIsNotAwaited) { 0 } else { random.usize(1..count) };
        let machines = Vec::from_iter((0..count).map(|number| {
            Machine::new(
                Endpoint { network: Arc::clone(&network), number },
                has_arbiter,
                random.u64(985..=1015),
            )
        }));
        Self { network, machines, world: paused_runtime(), random, has_arbiter, synchronous }
    }

    fn endpoint(&self, number: usize) -> Endpoint {
        Endpoint { network: Arc::clone(&self.network), number }
    }

    fn run_for(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds.div_ceil(STEP_MS) {
            self.network.advance(STEP_MS);
            self.machines.iter_mut().for_each(|machine| machine.run_for(STEP_MS));
            self.world.block_on(async { tokio::time::sleep(Duration::from_millis(STEP_MS)).await });
        }
    }

    fn finish<T: Send + 'static>(&mut self, work: impl Future<Output = T> + Send + 'static) -> T {
        let task = self.world.spawn(work);
        while !task.is_finished() {
            self.run_for(STEP_MS);
        }
        self.world.block_on(task).unwrap()
    }

    fn administrator(&self, server: usize) -> Option<Token> {
        self.machines[server].with_host(Host::administrator)
    }

    fn primary(&self) -> Option<usize> {
        let term = |host: &Host| Some(host.volumes().remove(&name())?.ok()?.new_agent().leadership().term);
        let terms =
            self.machines.iter().enumerate().filter_map(|(number, it)| Some((it.with_host(term)??, number)));
        terms.max().map(|(_, number)| number)
    }

    fn set_up(&mut self) -> Result<Files> {
        let owner = self.machines[0].with_host(|host| host.create(&name())?.owner_token()).unwrap()?;
        let mirrors =
            Vec::from_iter((1..self.machines.len()).map(|it| (it, self.administrator(it).unwrap())));
        let (endpoint, synchronous) = (self.endpoint(CLIENTS[0]), self.synchronous);
        self.finish(async move {
            let primary = endpoint.open(0, owner.volume, false).await?;
            let root = ask(&primary, op::Attach { token: owner, path: Vec::new() }).await?.handle;
            let registers = [create(&primary, root, "one").await?, create(&primary, root, "two").await?];
            let bulk = create(&primary, root, "bulk").await?;
            for (server, token) in mirrors {
                let (mirror, lease) =
                    (mirror_name(&server.to_string(), token.volume)?, Duration::from_secs(2));
                let is_synchronous = server <= synchronous;
                ask(&primary, op::AddMirror { token: owner, mirror: mirror.clone(), lease, is_synchronous })
                    .await?;
                let config = MirrorConfig { owner, mirror, primary: Some("0".into()) };
                let request = op::HostMirror { token, name: name(), config, discards: false };
                ask(&endpoint.open(server, token.volume, false).await?, request).await?;
            }
            Ok(Files { owner, root, registers, bulk })
        })
    }

    /// Waits until every mirror serves, and the synchronous ones are in sync. Returns the primary.
    fn settle(&mut self) -> Result<usize, String> {
        let state = |cluster: &Self| {
            let mirrors =
                |host: &Host| Some(host.statistics().iter().find(|it| it.name == name())?.figures()?.mirrors);
            let mirrors = cluster.machines[cluster.primary()?].with_host(mirrors)??;
            Some(Vec::from_iter(mirrors.iter().map(|it| (it.is_serving, it.is_synchronous, it.is_in_sync))))
        };
        for _ in 0..RECOVERY_MS / 100 {
            self.run_for(100);
            let is_back =
                |&(is_serving, is_synchronous, is_in_sync): &_| is_serving && is_synchronous == is_in_sync;
            if state(self).is_some_and(|mirrors| {
                mirrors.len() + 1 == self.machines.len() && mirrors.iter().all(is_back)
            }) {
                return Ok(self.primary().unwrap());
            }
        }
        let describe = |host: &Host| {
            let down = Vec::from_iter(host.volumes().into_values().filter_map(Result::err));
            (Vec::from_iter(host.statistics().into_iter().map(|it| (it.is_mirror, it.condition))), down)
        };
        let all = Vec::from_iter(self.machines.iter().map(|machine| machine.with_host(describe)));
        Err(format!("no recovery: {:?}, {all:?}", state(self)))
    }

    fn isolate(&self, one: usize, others: impl IntoIterator<Item = usize>) {
        for other in others {
            self.network.cut(one, other);
            self.network.cut(other, one);
        }
    }

    fn restore_all(&mut self) {
        tracing::info!(at = self.network.now(), "all faults end");
        self.network.heal();
        self.machines.iter_mut().for_each(Machine::start);
    }

    fn inflict_fault(&mut self) {
        let any = self.random.usize(..self.machines.len());
        let (victim, other) = (
            self.primary().filter(|_| self.random.u8(..3) > 0).unwrap_or(any),
            self.random.usize(..=ARBITER),
        );
        // Partitions bring a flaw out soonest.
        let fault = self.random.u8(if self.network.flaw.is_some() { 4..6 } else { 0..11 });
        tracing::info!(at = self.network.now(), fault, victim, other, "a fault begins");
        match fault {
            0 => self.machines[victim].kill(None),
            1 | 2 => self.machines[victim].kill(Some(self.random.u64(..))),
            3 => self.machines[victim].is_paused = true,
            4 => self.isolate(victim, 0..=ARBITER),
            5 => self.isolate(victim, (0..ARBITER).chain([CLIENTS[0]])),
            6 => self.network.cut(victim, other),
            7 => self.network.cut(other, victim),
            8 => self.isolate(ARBITER, 0..ARBITER),
            9 if self.administrator(victim).is_some() => {
                // The power is cut a few writes from now, in the middle of whatever is going on.
                let (changes, folders) = (self.random.u64(..12), &self.machines[victim].folders);
                folders.get("main").iter().for_each(|disk| disk.fail_after(changes));
                let time = self.random.u64(..3000);
                self.run_for(time);
                self.machines[victim].kill(Some(self.random.u64(..)));
            }
            _ => (0..self.machines.len()).for_each(|it| self.machines[it].kill(Some(self.random.u64(..)))),
        }
    }

    /// Without an arbiter, a server that is away while two others are promoted in turn may wait for an operator.
    fn promote_any(&mut self) {
        let server = self.random.usize(..if self.has_arbiter { self.machines.len() } else { 2 });
        let (Some(token), endpoint) = (self.administrator(server), self.endpoint(CLIENTS[1])) else { return };
        self.world.spawn(async move {
            let request = op::Promote { token, name: name(), promotion: Promotion::Failover };
            ask(&endpoint.open(server, token.volume, false).await?, request).await
        });
    }

    /// Returns what the clients have seen, unless that breaks a promise.
    pub fn run(mut self, flaw: Option<Flaw>) -> Result<History, String> {
        let (files, history) =
            (self.set_up().map_err(|error| format!("cannot set up: {error}"))?, Arc::default());
        self.settle()?;
        if flaw == Some(Flaw::PromiseIsCutShort) {
            self.machines[1].clock_rate *= 3;
        }
        let clients =
            CLIENTS.map(|it| Client { endpoint: self.endpoint(it), files, history: Arc::clone(&history) });
        let mut tasks = vec![self.world.spawn(clients[0].clone().share_and_revoke(self.random.fork()))];
        for (number, client) in clients.iter().enumerate() {
            tasks.push(self.world.spawn(client.clone().run(self.random.fork(), number == 2)));
            tasks.push(self.world.spawn(client.clone().try_revoked(number)));
        }
        for _ in 0..FAULTS {
            let [calm, trouble] = [1500, 4000].map(|longest| self.random.u64(..longest));
            self.run_for(calm);
            self.inflict_fault();
            if self.random.u8(..if self.has_arbiter { 10 } else { 2 }) == 0 {
                self.promote_any();
            }
            self.run_for(trouble);
            if self.random.u8(..3) > 0 {
                self.restore_all();
            }
        }
        self.restore_all();
        let recovered = self.settle();
        tasks.iter().for_each(|task| task.abort());
        let verified = recovered.and_then(|_| self.verify(&clients[0]));
        let history = std::mem::take(&mut *history.lock());
        let terms = BTreeSet::from_iter(history.acknowledged_writes().map(|write| write.term));
        let change = if self.has_arbiter { "failover" } else { "promotion without an arbiter" };
        terms.iter().skip(1).for_each(|_| reached(change));
        history.acknowledged_writes().for_each(|_| reached("acknowledged write"));
        history.check().and(verified).map(|()| history)
    }

    fn verify(&mut self, client: &Client) -> Result<(), String> {
        // A promotion may still be on its way.
        let mut outcome = Ok(());
        for _ in 0..5 {
            let (primary, client) = (self.settle()?, client.clone());
            outcome =
                self.finish(read_back(client, primary)).map_err(|error| format!("cannot read back: {error}"));
            if outcome.is_ok() {
                break;
            }
        }
        let volumes = self.machines.iter().filter_map(|machine| machine.with_host(Host::volumes)).flatten();
        for (name, volume) in volumes.filter(|(name, volume)| volume.is_ok() || name.as_str() != "main") {
            if name.as_str() != "main" {
                reached("set aside");
            }
            match volume.and_then(|volume| volume.check(CheckOptions::default())) {
                Ok(findings) if findings.is_empty() => {}
                found => return Err(format!("`{name}` is damaged: {found:?}")),
            }
        }
        outcome
    }
}

async fn read_back(client: Client, primary: usize) -> Result<()> {
    let (Files { owner, root, .. }, history) = (client.files, &client.history);
    let agent = client.endpoint.open(primary, owner.volume, false).await?;
    for register in 0..REGISTERS {
        client.read((primary, &agent), register).await?;
        client.write((primary, &agent), register).await?;
    }
    let listing =
        ask(&agent, op::List { directory: root, after: 0, limit: 1000, with_nodes: false, open: None })
            .await?;
    let is_lost =
        |name: &&String| listing.entries.iter().all(|it| Ok(&it.name) != Name::new(name.as_str()).as_ref());
    let lost = history.lock().created.iter().find(is_lost).cloned();
    history
        .lock()
        .violations
        .extend(lost.map(|name| format!("an acknowledged change is lost: the file {name}")));
    let revoked = Vec::from_iter(history.lock().tokens.iter().filter(|it| it.1).map(|it| it.0));
    futures_util::future::join_all(revoked.into_iter().map(|token| client.require_refused(&agent, token)))
        .await;
    Ok(())
}
