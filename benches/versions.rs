//! What snapshots, forks and checks cost: `cargo bench --profile dist --bench versions [-- FILES]`.
//!
//! Two volumes get the same tree, by direct call, and one of them gets the snapshots and forks. Lookups
//! alternate between the two, so that the machine's drift cancels out of their ratio.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use helixfs_protocol::client::Client;
use helixfs_volumes::Volume;
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{self, IfExists, NewObject};
use helixfs_wire::{CheckOptions, Handle, Name, Rights, Settings};
use tempfile::TempDir;

const FOLDER_FILES: usize = 1000;
/// Of each kind. The live tree changes before each snapshot, and each fork is changed.
const VERSIONS: usize = 1000;
const CHANGES: usize = 20;
const ROUNDS: usize = 15;
const LOOKUPS: usize = 20_000;

struct Tree {
    volume: Volume,
    owner: Client,
    files: usize,
    random: fastrand::Rng,
    _folder: TempDir,
}

impl Tree {
    async fn grow(files: usize) -> Result<Self> {
        let folder = TempDir::new()?;
        let volume = Volume::open(&folder.path().join("volume"))?;
        let owner = Client::new(volume.new_agent(), volume.owner_token()?);
        for number in 0..files / FOLDER_FILES {
            fill(&owner, &number.to_string(), FOLDER_FILES).await?;
        }
        Ok(Self { volume, owner, files, random: fastrand::Rng::with_seed(1), _folder: folder })
    }

    fn any_path(&mut self) -> String {
        let number = self.random.usize(..self.files);
        format!("{}/{}", number / FOLDER_FILES, number % FOLDER_FILES)
    }

    async fn change(&mut self, client: &Client, count: usize) -> Result<()> {
        for _ in 0..count {
            client.write_at(client.resolve(&self.any_path()).await?.handle, 0, &[1; 4096]).await?;
        }
        Ok(())
    }

    async fn look_up(&mut self, client: &Client) -> Result<Duration> {
        let start = Instant::now();
        for _ in 0..LOOKUPS {
            client.resolve(&self.any_path()).await?;
        }
        Ok(start.elapsed() / LOOKUPS as u32)
    }

    async fn fork(&self, name: &str) -> Result<Client> {
        Ok(Client::new(self.volume.new_agent(), self.owner.fork("", name.parse()?, None).await?))
    }

    /// The bytes of content in use, once background work has ended.
    async fn settled_bytes(&self) -> Result<u64> {
        while self.volume.reclaim() {}
        self.volume.checkpoint()?;
        Ok(self.owner.ask(op::GetSpace { object: self.owner.resolve("").await?.handle }).await?.0.used_bytes)
    }

    fn report_check(&self, what: &str) -> Result<()> {
        // This starts the count of the peak anew.
        std::fs::write("/proc/self/clear_refs", "5")?;
        let (before, start) = (peak_mebibytes()?, Instant::now());
        ensure!(self.volume.check(CheckOptions::default())?.is_empty(), "the volume is unsound");
        println!("{what:<44} {:>10.2?}   {} MiB more", start.elapsed(), peak_mebibytes()? - before);
        Ok(())
    }

    async fn merge_time(&mut self, new_files: usize) -> Result<Duration> {
        let fork = self.fork("merged").await?;
        fill(&fork, &format!("new-{}", fork.token().grant), new_files).await?;
        self.settled_bytes().await?;
        Ok(timed(self.owner.merge(fork.token().grant)).await?.1)
    }
}

async fn fill(client: &Client, folder: &str, files: usize) -> Result<Handle> {
    let folder = client.make_folder(folder).await?.handle;
    for number in 0..files {
        let (name, what) = (Name::new(number.to_string())?, NewObject::File(IfExists::Fail));
        client.create(folder, &name, what, Settings::default(), Soon).await?;
    }
    Ok(folder)
}

fn peak_mebibytes() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
    Ok(peak.unwrap_or_default().parse::<u64>()? >> 10)
}

async fn timed<T, E>(work: impl Future<Output = Result<T, E>>) -> Result<(T, Duration), E> {
    let start = Instant::now();
    work.await.map(|outcome| (outcome, start.elapsed()))
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    println!("{what:<44} {:>10.2?}   slowest {:.2?}", times[times.len() / 2], times[times.len() - 1]);
}

/// How much longer lookups take through `client` than in the plain tree.
async fn compare(what: &str, plain: &mut Tree, versioned: &mut Tree, client: &Client) -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (with, without) = (versioned.look_up(client).await?, plain.look_up(&plain.owner.clone()).await?);
        rounds.push((with.div_duration_f64(without), with));
    }
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    println!("{what:<44} {:>10.2?}   ratio {:.2}", rounds[ROUNDS / 2].1, rounds[ROUNDS / 2].0);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let files = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000);
    let (mut plain, mut tree) = (Tree::grow(files).await?, Tree::grow(files).await?);
    let (owner, token) = (tree.owner.clone(), tree.owner.token());
    println!("{files} files");

    let (mut snapshot_times, mut fork_times, mut forks) = (Vec::new(), Vec::new(), Vec::new());
    for number in 0..VERSIONS {
        plain.random = tree.random.clone();
        plain.change(&plain.owner.clone(), CHANGES).await?;
        tree.change(&owner, CHANGES).await?;
        snapshot_times.push(timed(owner.snapshot(format!("s{number}").parse()?)).await?.1);
        let (fork, time) = timed(tree.fork(&format!("f{number}"))).await?;
        tree.change(&fork, CHANGES).await?;
        forks.push(fork);
        fork_times.push(time);
    }
    report("snapshot create", snapshot_times);
    report("fork create", fork_times);
    let (plain_bytes, most_bytes) = (plain.settled_bytes().await?, tree.settled_bytes().await?);
    let oldest = [Name::history(), Name::new("s0")?];
    let past = Client::new(tree.volume.new_agent(), owner.share(&oldest[..], Rights::READ.into()).await?);
    compare("lookup in the live tree", &mut plain, &mut tree, &owner).await?;
    compare("lookup in the oldest snapshot", &mut plain, &mut tree, &past).await?;
    compare("lookup in the oldest fork", &mut plain, &mut tree, &forks[0]).await?;

    plain.report_check("check")?;
    tree.report_check("check with the snapshots and forks")?;

    let (mut drop_times, mut delete_times) = (Vec::new(), Vec::new());
    for (number, fork) in forks.iter().enumerate() {
        drop_times.push(timed(owner.revoke(fork.token().grant)).await?.1);
        delete_times.push(
            timed(owner.ask(op::DeleteSnapshot { token, name: format!("s{number}").parse()? })).await?.1,
        );
    }
    report("fork drop", drop_times);
    report("snapshot delete", delete_times);
    let (left_bytes, time) = timed(tree.settled_bytes()).await?;
    println!(
        "bytes in use: {most_bytes} with all, {left_bytes} after {time:.2?}, {plain_bytes} if there had been none"
    );
    ensure!(left_bytes == plain_bytes, "space has not come back");

    let mut small = Tree::grow(FOLDER_FILES).await?;
    let (mut in_small, mut in_large) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        in_small.push(small.merge_time(1000).await?);
        in_large.push(tree.merge_time(1000).await?);
    }
    report("fork commit, 1,000 new files, small tree", in_small);
    report("fork commit, 1,000 new files", in_large);
    report("fork commit, 250,000 new files", vec![small.merge_time(250_000).await?]);

    owner.snapshot("before".parse()?).await?;
    tree.change(&owner, 20_000).await?;
    owner.sync().await?;
    report(
        "snapshot restore",
        vec![timed(owner.ask(op::RestoreSnapshot { token, name: "before".parse()? })).await?.1],
    );
    report("until the next snapshot can be taken", vec![timed(owner.snapshot("after".parse()?)).await?.1]);
    Ok(())
}
