//! A real volume on a simulated disk, in simulated time, and connections that need no network.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Once};
use std::time::Duration;

use helixfs_net::pipeline::Listener;
use helixfs_net::transport::KeyedServer;
use helixfs_store::Tuning;
use helixfs_store::disk::SimulatedDisk;
use helixfs_volumes::Volume;
use helixfs_wire::op::{self, Durability, IfExists, NewObject, Reply, Request};
use helixfs_wire::*;
use tokio::io::{DuplexStream, duplex};
use tokio::sync::{Mutex, mpsc};

const TUNING: Tuning =
    Tuning { segment_bytes: 512 << 10, overlay_bytes: 64 << 10, index_cache_bytes: 1 << 20 };
/// The volume's background work is done after each of these pauses in which a request has not ended.
const PAUSES_MS: [u64; 6] = [1, 10, 100, 500, 1000, 3000];

thread_local!(static HAS_PANICKED: Cell<bool> = const { Cell::new(false) });

/// Runs a future in simulated time, and fails also if a task that it started has panicked.
pub fn simulate<T>(work: impl Future<Output = T>) -> T {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
    });
    let outcome = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work);
    assert!(!HAS_PANICKED.take(), "a task panicked");
    outcome
}

/// A server of one volume, which takes any fault of that volume for a bug, as the disk never fails.
pub struct Fixture {
    pub volume: Volume,
    /// The owner's, and weaker ones.
    pub tokens: Vec<Token>,
    /// The root, the file `f`, the folder `d`, the link `l` and `d/f`, and then the root of each weaker token.
    pub nodes: Vec<Node>,
}

impl Fixture {
    pub async fn populated() -> Arc<Self> {
        Self::populated_on(SimulatedDisk::new(1 << 30)).await
    }

    pub fn on(disk: Arc<SimulatedDisk>) -> Result<Self> {
        Ok(Self { volume: Volume::open_idle(disk, TUNING)?, tokens: Vec::new(), nodes: Vec::new() })
    }

    pub async fn populated_on(disk: Arc<SimulatedDisk>) -> Arc<Self> {
        let fixture = Self::on(disk).unwrap();
        let (agent, token) = (fixture.volume.new_agent(), fixture.volume.owner_token().unwrap());
        let (tokens, nodes) = fixture.finish(populate(&*agent, token)).await.unwrap().unwrap();
        Arc::new(Self { tokens, nodes, ..fixture })
    }

    /// `None` if it still waits after some seconds.
    pub async fn finish<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        for pause in PAUSES_MS {
            match tokio::time::timeout(Duration::from_millis(pause), &mut work).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if pause == PAUSES_MS[0] => drop(self.volume.sync()),
                Err(_) => self.run_maintenance(),
            }
        }
        None
    }

    /// Runs background work on what requests have left. If that fails, so do later requests.
    pub fn run_maintenance(&self) {
        let _ = self.volume.checkpoint();
        assert!((0..10_000).any(|_| !self.volume.reclaim()), "reclaiming never ends");
        let _ = self.volume.sync();
    }
}

async fn populate(agent: &(dyn Agent + 'static), token: Token) -> Result<(Vec<Token>, Vec<Node>)> {
    let (caller, durability) = (&Identity::holder(Owner::ROOT).into(), Durability::Soon);
    let attach = |token| agent.ask(caller, op::Attach { token, path: Vec::new() });
    let (mut tokens, mut nodes) = (vec![token], vec![attach(token).await?]);
    let (file, link) = (NewObject::File(IfExists::Fail), NewObject::Symlink { target: b"f".into() });
    for (parent, name, what) in
        [(0, "f", file.clone()), (0, "d", NewObject::Directory), (0, "l", link), (2, "f", file)]
    {
        let (directory, name, settings) =
            (nodes[parent].handle, Name::new(name)?, Settings { mode: Some(0o777), ..Settings::default() });
        nodes.push(
            agent
                .ask(caller, op::Create { directory, name, what, settings, open: None, durability })
                .await?
                .0,
        );
    }
    let data = vec![7; 10_000].into();
    agent.ask(caller, op::Write { file: nodes[1].handle, offset: 0, data, open: None, durability }).await?;
    for rights in ["rwlu", "r"] {
        let (path, terms) = (vec![Name::new("d")?], rights.parse::<Rights>().unwrap().into());
        let weaker = agent.ask(caller, op::Share { token, path, terms }).await?;
        tokens.push(weaker);
        nodes.push(attach(weaker).await?);
    }
    Ok((tokens, nodes))
}

impl Server for Fixture {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move { Ok(Arc::new(Faultless(self.volume.agent(volume).await?)) as _) })
    }
}

impl KeyedServer for Fixture {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        self.volume.key_of(id)
    }
}

struct Faultless(Arc<dyn Agent>);

impl Agent for Faultless {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            self.0.call(caller, request).await.inspect_err(|error| assert!(!error.is_fault(), "{error}"))
        })
    }
}

/// The server's end of [`Dialler`].
pub struct Pipes(Mutex<mpsc::UnboundedReceiver<DuplexStream>>);

pub struct Dialler(mpsc::UnboundedSender<DuplexStream>);

impl Dialler {
    pub fn to<F: Future<Output = ()> + Send + 'static>(serve: impl FnOnce(Pipes) -> F) -> Self {
        let (dialler, pipes) = mpsc::unbounded_channel();
        tokio::spawn(serve(Pipes(pipes.into())));
        Self(dialler)
    }

    pub fn connect(&self) -> DuplexStream {
        let (client, server) = duplex(4 << 20);
        self.0.send(server).unwrap();
        client
    }
}

impl Listener for Pipes {
    type Stream = DuplexStream;

    async fn next(&self) -> io::Result<(DuplexStream, Option<IpAddr>)> {
        let stream = self.0.lock().await.recv().await.ok_or(io::ErrorKind::BrokenPipe)?;
        Ok((stream, Some(Ipv4Addr::LOCALHOST.into())))
    }
}
