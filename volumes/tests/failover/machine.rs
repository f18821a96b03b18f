//! A server with its own disks and its own clock.

use std::sync::Arc;
use std::time::Duration;

use helixfs_store::Tuning;
use helixfs_store::disk::SimulatedFolders;
use helixfs_volumes::{Arbiter, Host, Peers};
use tokio::runtime::{Builder, Runtime};

use crate::network::Endpoint;

const TUNING: Tuning =
    Tuning { segment_bytes: 512 << 10, overlay_bytes: 64 << 10, index_cache_bytes: 1 << 20 };

pub fn paused_runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

pub struct Machine {
    endpoint: Endpoint,
    has_arbiter: bool,
    pub folders: Arc<SimulatedFolders>,
    process: Option<(Runtime, Arc<Host>)>,
    pub is_paused: bool,
    /// Microseconds on its clock for each true millisecond, and those that its process has yet to see.
    pub clock_rate: u64,
    unseen: u64,
}

impl Machine {
    pub fn new(endpoint: Endpoint, has_arbiter: bool, clock_rate: u64) -> Self {
        let folders = SimulatedFolders::new();
        let mut machine =
            Self { endpoint, has_arbiter, folders, process: None, is_paused: false, clock_rate, unseen: 0 };
        machine.start();
        machine
    }

    pub fn with_host<T>(&self, work: impl FnOnce(&Host) -> T) -> Option<T> {
        let (runtime, host) = self.process.as_ref()?;
        let _by_its_clock = runtime.enter();
        Some(work(host))
    }

    pub fn start(&mut self) {
        self.is_paused = false;
        if self.process.is_some() {
            return;
        }
        let (runtime, Endpoint { network, number }) = (paused_runtime(), &self.endpoint);
        let host = runtime.block_on(async { Host::open_on(self.folders.clone(), TUNING).unwrap() });
        let (endpoint, own) = (Arc::new(self.endpoint.clone()), (host.key().id(), number.to_string()));
        let arbiter = self.has_arbiter.then(|| endpoint.clone() as Arc<dyn Arbiter>);
        runtime
            .block_on(async { drop(tokio::spawn(host.run_replication(Peers::new(endpoint, own, arbiter)))) });
        network.set_server(*number, Some((Arc::clone(&host), runtime.handle().clone())));
        (self.process, self.unseen) = (Some((runtime, host)), 0);
    }

    /// With a seed, the power is cut, and what was not synced may be lost.
    pub fn kill(&mut self, power_cut: Option<u64>) {
        let Some(process) = self.process.take() else { return };
        self.folders = self.folders.after(|disk| {
            let next = power_cut.map_or_else(|| disk.after_kill(), |seed| disk.after_power_cut(seed));
            disk.fail_after(0);
            next
        });
        self.endpoint.network.set_server(self.endpoint.number, None);
        drop(process);
    }

    pub fn run_for(&mut self, milliseconds: u64) {
        let step = milliseconds * self.clock_rate;
        self.unseen += step;
        let Some((runtime, _)) = self.process.as_ref().filter(|_| !self.is_paused) else { return };
        let _in_log =
            tracing::info_span!("server", number = self.endpoint.number, at = self.endpoint.network.now())
                .entered();
        let (all, own) = (self.unseen / 1000, step / 1000);
        self.unseen %= 1000;
        runtime.block_on(async {
            // A process that has been paused finds that the time has jumped.
            if all > own {
                tokio::time::advance(Duration::from_millis(all - own)).await;
            }
            tokio::time::sleep(Duration::from_millis(own)).await;
        });
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.endpoint.network.set_server(self.endpoint.number, None);
        self.endpoint.network.clear();
    }
}
