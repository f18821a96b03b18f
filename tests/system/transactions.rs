//! Commits across real servers, cut short at each of their requests.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use helixfs_net::transport::RemoteServer;
use helixfs_protocol::client::{Client, FileSet};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Mode, Pending, Result, Server as _, Token};
use serde_json::json;

use crate::gateways::in_the_end;
use crate::home::{Home, column, says};
use crate::nfs_client::Nfs;
use crate::ninep_client::NineP;
use crate::relay::Relay;
use crate::server::{Server, TIMEOUT, eventually};

/// The requests of a commit: one to begin, two to prepare, one to decide, three to settle and one to forget.
const REQUESTS: usize = 8;
pub const NOWHERE: &str = "127.0.0.1:1";

pub struct Bank {
    server: Mutex<Server>,
    token: Token,
    port: u16,
}

/// Starts servers, and returns them in the order of their volumes' ids.
pub fn banks<const N: usize>(start: fn() -> Server) -> Arc<[Bank; N]> {
    let mut banks = [(); N].map(|()| {
        let server = start();
        let token = server.token_of("main").parse().unwrap();
        Bank { port: server.native, server: server.into(), token }
    });
    banks.sort_by_key(|bank| bank.token.volume);
    banks.into()
}

impl Bank {
    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn with<T>(&self, act: impl FnOnce(&mut Server) -> T) -> T {
        act(&mut self.server.lock().unwrap())
    }
}

/// Called with a bank's index, the count of the commit's requests so far, and whether this one has been sent.
type Hook = Arc<dyn Fn(usize, usize, bool) + Send + Sync>;

struct Watched {
    agent: Arc<dyn Agent>,
    bank: usize,
    count: Arc<AtomicUsize>,
    hook: Hook,
}

impl Agent for Watched {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        use Request::*;
        Box::pin(async move {
            let counts = matches!(request, Begin(_) | Prepare(_) | CommitSet(_) | Settle(_) | Forget(_));
            let count = counts.then(|| self.count.fetch_add(1, SeqCst));
            count.inspect(|count| (self.hook)(self.bank, *count, false));
            let reply = self.agent.call(caller, request).await;
            count.inspect(|count| (self.hook)(self.bank, *count, true));
            reply
        })
    }
}

/// The first bank pays each of the others 1 from the account `name`, through `relays`.
async fn transfer(
    banks: &[Bank],
    relays: &[Relay],
    hint: Option<&str>,
    name: &str,
    hook: Hook,
) -> Result<()> {
    let (mut clients, count) = (Vec::new(), Arc::default());
    for (index, (bank, relay)) in banks.iter().zip(relays).enumerate() {
        let agent = RemoteServer::new(relay.address()).agent(bank.token.volume).await?;
        let agent = Watched { agent, bank: index, count: Arc::clone(&count), hook: Arc::clone(&hook) };
        clients.push(Client::new(Arc::new(agent), bank.token).with_address(hint.unwrap_or(&bank.address())));
    }
    pay(clients, name).await
}

pub async fn pay(clients: Vec<Client>, name: &str) -> Result<()> {
    let (mut set, banks) = (FileSet::new(), clients.len() as i64);
    for (index, client) in clients.into_iter().enumerate() {
        let account =
            set.open(&client.with_patience(Duration::from_secs(20)), name, Mode::WriteOriginal).await?;
        let balance: i64 = String::from_utf8(account.read().await?).unwrap().parse().unwrap();
        let change = if index == 0 { 1 - banks } else { 1 };
        account.replace((balance + change).to_string().as_bytes()).await?;
    }
    set.commit().await
}

fn relays_to<const N: usize>(banks: &[Bank; N]) -> Arc<[Relay; N]> {
    banks.each_ref().map(|bank| Relay::to(bank.port)).into()
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

fn balances<const N: usize>(banks: &[Bank; N], name: &str) -> [i64; N] {
    banks.each_ref().map(|bank| bank.with(|it| it.run(&format!("cat main:/{name}"))).parse().unwrap())
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    ServerIsKilled,
    LinkIsCut,
    /// It says nothing more to anyone, not even goodbye.
    ClientDies,
}

fn survives(fault: Fault) {
    let banks = banks::<3>(|| Server::with_short_lease("1s"));
    let cases = Vec::from_iter((0..REQUESTS).flat_map(|request| [false, true].map(|sent| (request, sent))));
    let accounts = Vec::from_iter((0..=cases.len()).map(|case| case.to_string()));
    for bank in &*banks {
        bank.with(|server| accounts.iter().for_each(|name| server.put(name, b"0")));
    }
    let (has_ended, strikes) = (&Mutex::new(false), Arc::new(AtomicUsize::new(0)));
    let run = |(moment, name): ((usize, bool), &String)| {
        let (relays, victims, strikes) = (relays_to(&banks), Arc::clone(&banks), Arc::clone(&strikes));
        let links = Arc::clone(&relays);
        let hook = move |bank: usize, request, sent| {
            if (request, sent) == moment {
                strikes.fetch_add(1, SeqCst);
                match fault {
                    Fault::ServerIsKilled => victims[bank].with(Server::restart),
                    Fault::LinkIsCut => links[bank].cut(),
                    Fault::ClientDies => links.iter().for_each(Relay::cut),
                }
            }
        };
        block_on(transfer(&*banks, &*relays, None, name, Arc::new(hook)))
    };
    let (outcomes, [paid, unknown]) = std::thread::scope(|scope| {
        // Meanwhile, two clients compete for one further account.
        let compete = || {
            let (mut counts, start, relays) = ([0, 0], Instant::now(), relays_to(&banks));
            while !*has_ended.lock().unwrap() || (counts[0] == 0 && start.elapsed() < TIMEOUT) {
                // Each attempt takes new ports, which a server that is down would use up in seconds.
                std::thread::sleep(Duration::from_millis(50));
                let name = &accounts[cases.len()];
                match block_on(transfer(&*banks, &*relays, None, name, Arc::new(|_, _, _| {}))) {
                    Ok(()) => counts[0] += 1,
                    Err(error) => counts[1] += i64::from(matches!(error, Error::Undecided(_))),
                }
            }
            counts
        };
        let (rivals, cases) =
            ([scope.spawn(compete), scope.spawn(compete)], cases.iter().copied().zip(&accounts));
        let outcomes: Vec<_> = match fault {
            // A kill would cut the other cases short too, before their own moment.
            Fault::ServerIsKilled => cases.map(run).collect(),
            _ => {
                let threads = Vec::from_iter(cases.map(|case| scope.spawn(move || run(case))));
                threads.into_iter().map(|it| it.join().unwrap()).collect()
            }
        };
        *has_ended.lock().unwrap() = true;
        let [one, other] = rivals.map(|rival| rival.join().unwrap());
        (outcomes, [one[0] + other[0], one[1] + other[1]])
    });
    assert_eq!(strikes.load(SeqCst), cases.len(), "{outcomes:?}");
    eventually(|| banks.iter().all(|bank| bank.with(|server| server.json("txn list")) == json!([])));
    for ((moment, name), outcome) in cases.iter().zip(&accounts).zip(&outcomes) {
        let allowed: &[_] = match outcome {
            Ok(()) => &[[-2, 1, 1]],
            Err(Error::Undecided(_)) => &[[-2, 1, 1], [0; 3]],
            Err(_) => &[[0; 3]],
        };
        assert!(allowed.contains(&balances(&banks, name)), "{fault:?} at {moment:?} gave {outcome:?}");
    }
    assert!(outcomes[0].is_err() && outcomes[2 * REQUESTS - 1].is_ok());
    let [payer, one, other] = balances(&banks, &accounts[cases.len()]);
    assert_eq!((payer, one), (-2 * other, other));
    assert!(paid > 0 && (paid..=paid + unknown).contains(&other), "{other} of {paid} and perhaps {unknown}");
}

#[test]
fn a_transfer_survives_a_server_being_killed_at_any_step() {
    survives(Fault::ServerIsKilled);
}

#[test]
fn a_transfer_survives_a_link_being_cut_at_any_step() {
    survives(Fault::LinkIsCut);
}

#[test]
fn a_transfer_survives_its_client_dying_at_any_step() {
    survives(Fault::ClientDies);
}

/// Two banks that cannot find each other, of which the first has committed and the second is in doubt.
pub fn stranded() -> Arc<[Bank; 2]> {
    let banks = banks(Server::start);
    strand(&banks);
    banks
}

pub fn strand(banks: &[Bank; 2]) {
    banks.iter().for_each(|bank| bank.with(|server| server.put("account", b"0")));
    let relays = relays_to(banks);
    let links = Arc::clone(&relays);
    let cut_after_deciding = move |_, request, sent| {
        if (request, sent) == (2, true) {
            links[1].cut();
        }
    };
    block_on(transfer(banks, &*relays, Some(NOWHERE), "account", Arc::new(cut_after_deciding))).unwrap();
    banks[1].with(Server::restart);
    let states = banks.each_ref().map(|bank| column(&bank.with(|server| server.json("txn list")), "state"));
    assert_eq!(states, [json!(["committed"]), json!(["in-doubt"])]);
}

#[test]
fn txn_recover_carries_the_outcome_between_servers_that_cannot_reach_each_other() {
    let (banks, operator) = (stranded(), Home::new());
    says(banks[1].with(|server| server.refuse("txn recover", "")), "cannot reach the server at 127.0.0.1:1");
    for (name, bank) in ["first", "second"].iter().zip(&*banks) {
        operator.add_cap(name, &bank.address(), &bank.token.reveal());
    }
    assert_eq!(column(&operator.json("txn list"), "waits_for"), json!([["second"], ["first"]]));
    let told = operator.tell("txn recover", "");
    assert!(told.contains("is committed") && !told.contains("aborted"), "{told}");
    assert_eq!((balances(&banks, "account"), operator.json("txn list")), ([-1, 1], json!([])));
}

#[test]
fn a_gateway_carries_the_outcome_for_a_mount_that_waits() {
    type Read = fn(&Server, &str) -> Vec<u8>;
    let over_9p: Read = |gateway, token| {
        let mut mount = NineP::attached(gateway, token);
        mount.open(1, &["account"], 0).unwrap();
        mount.read(1, 0, 9).unwrap()
    };
    let over_nfs: Read = |gateway, token| {
        let (mut mount, root) = Nfs::mounted(gateway, token);
        let file = in_the_end(|| mount.lookup(&root, "account")).unwrap();
        mount.read(&file, 0, 9).unwrap().0
    };
    for read in [over_9p, over_nfs] {
        let banks = stranded();
        let gateway = Server::gateway(&banks.each_ref().map(|bank| bank.port), &[]);
        assert_eq!(read(&gateway, &banks[1].token.reveal()), b"1");
        eventually(|| banks[0].with(|server| server.json("txn list")) == json!([]));
    }
}

#[test]
fn an_administrator_forces_the_outcome_when_the_other_volume_is_gone() {
    let [first, second] = &*stranded();
    let id = second.with(|server| server.json("txn list"))[0]["id"].as_str().unwrap().to_owned();
    first.with(|server| {
        says(server.refuse(&format!("txn force main {id} abort"), ""), "cannot be taken back");
        says(server.refuse(&format!("txn force main {id} commit"), ""), "is not in doubt");
        server.run("rm main:/account");
        says(server.refuse("volume remove main", ""), "unfinished transactions");
        server.run(&format!("txn write-off main {id} {}", second.token.volume));
        assert_eq!(server.json("txn list"), json!([]));
    });
    second.with(|server| {
        server.run(&format!("txn force main {id} commit"));
        assert_eq!((server.cat("account"), server.json("txn list")), (b"1".into(), json!([])));
    });
}
