//! The logger: the task that checks passwords. No client can raise its rate or its use of memory.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use argon2::{Algorithm, Argon2, Params, Version};
use helixfs_net::pipeline::Source;
use helixfs_store::format::PasswordHash;
use helixfs_wire::{Caller, Error, Password, PlainName, Result, Seal};
use icu_normalizer::{ComposingNormalizer, DecomposingNormalizer};
use tokio::sync::{Mutex, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::audit::{Audit, Event};
use crate::limits;

/// Bounds the memory of password hashing across all volumes: each hash holds one permit.
static HASHERS: Semaphore = Semaphore::const_new(limits::PASSWORD_HASHERS);

/// The logger's task starts with the first login attempt, and ends when this is dropped.
pub struct Logger {
    audit: Arc<Audit>,
    attempts: OnceLock<mpsc::Sender<Attempt>>,
}

struct Attempt {
    caller: Caller,
    user: Option<(PlainName, PasswordHash)>,
    password: Password,
    outcome: oneshot::Sender<Result<()>>,
}

impl Logger {
    pub fn new(audit: Arc<Audit>) -> Self {
        Self { audit, attempts: OnceLock::new() }
    }

    /// A user who does not exist takes as long, and gets the same answer, as a wrong password.
    pub async fn check(
        &self,
        caller: &Caller,
        name: &PlainName,
        stored: Option<PasswordHash>,
        password: &Password,
    ) -> Result<()> {
        let attempts = self.attempts.get_or_init(|| {
            let (attempts, queued) = mpsc::channel(limits::LOGINS_PER_NETWORK);
            tokio::spawn(run(queued, Arc::clone(&self.audit)));
            attempts
        });
        let (outcome, answered) = oneshot::channel();
        let user = stored.map(|hash| (name.clone(), hash));
        let attempt = Attempt { caller: caller.clone(), user, password: password.clone(), outcome };
        attempts.send(attempt).await.map_err(|_| too_many_logins())?;
        answered.await.map_err(|_| too_many_logins())?
    }
}

fn too_many_logins() -> Error {
    Error::too_many("logins at once; try again in a moment")
}

/// Clients whose networks hash to one lane take turns, and are delayed for each other's failures.
struct Lane {
    capacity: Semaphore,
    penalty: Mutex<Penalty>,
}

struct Penalty {
    failures: u32,
    until: Instant,
}

async fn run(mut queued: mpsc::Receiver<Attempt>, audit: Arc<Audit>) {
    let lane = |_| {
        let penalty = Mutex::new(Penalty { failures: 0, until: Instant::now() });
        Arc::new(Lane { capacity: Semaphore::new(limits::LOGINS_PER_NETWORK), penalty })
    };
    let lanes: Vec<_> = (0..limits::LOGIN_LANES).map(lane).collect();
    let (scatter, mut running) = (std::hash::RandomState::new(), JoinSet::new());
    while let Some(attempt) = queued.recv().await {
        while running.try_join_next().is_some() {}
        let network = Source::of(attempt.caller.address.or(attempt.caller.gateway));
        let lane = Arc::clone(&lanes[scatter.hash_one(network) as usize % lanes.len()]);
        let audit = Arc::clone(&audit);
        // The attempt always finishes, so that a client cannot avoid the delay or the audit by hanging up.
        running.spawn(async move {
            let outcome = verify(&lane, &attempt, &audit).await;
            attempt.outcome.send(outcome).is_ok()
        });
    }
}

async fn verify(lane: &Lane, attempt: &Attempt, audit: &Audit) -> Result<()> {
    let _permit = lane.capacity.try_acquire().map_err(|_| too_many_logins())?;
    let mut penalty = lane.penalty.lock().await;
    let stored = attempt.user.as_ref().map(|(_, stored)| *stored);
    for spelling in spellings(&attempt.password) {
        let derived = derive(spelling, stored.unwrap_or(NO_PASSWORD)).await?;
        if stored.is_some_and(|stored| stored.digest == derived.digest) {
            return Ok(());
        }
    }
    let user = attempt.user.as_ref().map(|(name, _)| name.clone());
    audit.record(&attempt.caller, Event::LoginFailed { user });
    let earlier = if penalty.until.elapsed() < limits::LOGIN_FAILURES_KEPT { penalty.failures } else { 0 };
    *penalty = Penalty { failures: earlier.saturating_add(1), until: Instant::now() + delay_after(earlier) };
    sleep_until(penalty.until).await;
    Err(Error::LoginFailed)
}

fn delay_after(earlier_failures: u32) -> Duration {
    let [first, longest] = limits::LOGIN_DELAYS;
    first.saturating_mul(2_u32.saturating_pow(earlier_failures)).min(longest)
}

/// Matches no password. Its cost is the `argon2` crate's default, which new passwords get too.
pub const NO_PASSWORD: PasswordHash =
    PasswordHash { memory_kib: 19 << 10, passes: 2, salt: [0; 16], digest: [Seal([0; 16]); 2] };

pub async fn hash(password: &Password) -> Result<PasswordHash> {
    derive(spellings(password).swap_remove(0), PasswordHash { salt: helixfs_wire::random()?, ..NO_PASSWORD })
        .await
}

/// Keyboards differ in whether an accent is a character of its own. A password is stored composed (RFC 8265), but
/// format 1 has it as it was typed.
fn spellings(password: &Password) -> Vec<String> {
    let typed = String::from_utf8_lossy(password.reveal());
    let (composed, decomposed) = (ComposingNormalizer::new_nfc(), DecomposingNormalizer::new_nfd());
    let mut all =
        [composed.normalize(&typed), typed.clone(), decomposed.normalize(&typed)].map(String::from).to_vec();
    all.dedup();
    all
}

/// Hashes `password` with the cost and the salt of `like`.
async fn derive(password: String, like: PasswordHash) -> Result<PasswordHash> {
    let derive = move || {
        let mut digest = [[0; 16]; 2];
        let params = Params::new(like.memory_kib, like.passes, 1, None)?;
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(password.as_bytes(), &like.salt, digest.as_flattened_mut())?;
        Ok::<_, argon2::Error>(PasswordHash { digest: digest.map(Seal), ..like })
    };
    // The hash has its own task, so that a stalled request cannot keep a permit from others.
    let derived = tokio::spawn(async {
        let _permit = HASHERS.acquire().await;
        tokio::task::spawn_blocking(derive).await
    });
    let derived = derived.await.flatten().map_err(|_| Error::Unreachable("the server is stopping".into()))?;
    derived.map_err(|error| Error::Invalid(format!("cannot hash the password: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_a_bound() {
        let delays = [0, 1, 2, 3, 4, u32::MAX].map(|failures| delay_after(failures).as_millis());
        assert_eq!(delays, [250, 500, 1000, 2000, 2000, 2000]);
    }
}
