//! What the clients have seen, and what must hold of that.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_wire::Token;
use porcupine_rs::{Model, Operation, check_operations};

pub const REGISTERS: usize = 2;

/// A file whose first bytes are a number.
#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Write(u64),
    Read(u64),
}

impl Model for Register {
    type State = u64;
    type Op = Access;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, access: &Access) -> (bool, u64) {
        match *access {
            Access::Write(value) => (true, value),
            Access::Read(value) => (value == *state, *state),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub register: usize,
    pub access: Access,
    pub began: u64,
    /// When it was acknowledged, if it was.
    pub ended: Option<u64>,
    pub server: usize,
    pub term: u64,
}

#[derive(Default)]
pub struct History {
    pub events: Vec<Event>,
    /// The names whose creation was acknowledged.
    pub created: BTreeSet<String>,
    /// Each with whether its revocation has been acknowledged.
    pub tokens: Vec<(Token, bool)>,
    pub violations: Vec<String>,
    pub last_value: u64,
}

impl History {
    pub fn check(&self) -> Result<(), String> {
        self.violations.first().cloned().map_or(Ok(()), Err)?;
        self.check_primaries()?;
        (0..REGISTERS).try_for_each(|register| self.check_register(register))
    }

    pub fn acknowledged_writes(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().filter(|event| event.ended.is_some() && matches!(event.access, Access::Write(_)))
    }

    fn check_primaries(&self) -> Result<(), String> {
        let mut terms = BTreeMap::new();
        for write in self.acknowledged_writes() {
            let (server, first_end) = terms.entry(write.term).or_insert((write.server, write.ended));
            *first_end = write.ended.min(*first_end);
            if *server != write.server {
                return Err(format!("two primaries: two servers have acknowledged in one term, {write:?}"));
            }
        }
        let is_late =
            |write: &&Event| terms.range(write.term + 1..).any(|(_, (_, end))| *end < Some(write.began));
        let late = self.acknowledged_writes().find(is_late);
        late.map_or(Ok(()), |write| {
            Err(format!("two primaries: one has acknowledged after its successor, {write:?}"))
        })
    }

    fn check_register(&self, register: usize) -> Result<(), String> {
        let own = Vec::from_iter(self.events.iter().filter(|event| event.register == register));
        // A write that was neither acknowledged nor read may as well never have happened.
        let counts = |event: &&&Event| match event.access {
            Access::Write(value) if event.ended.is_none() => {
                own.iter().any(|it| it.access == Access::Read(value))
            }
            _ => true,
        };
        let operations = Vec::from_iter(own.iter().filter(counts).map(|event| Operation::<Register> {
            client_id: None,
            call_time: 2 * event.began as i64,
            return_time: event.ended.map_or(i64::MAX, |ended| 2 * ended as i64 + 1),
            op: event.access,
            metadata: None,
        }));
        if check_operations(&operations) {
            return Ok(());
        }
        own.iter().for_each(|event| tracing::info!("{event:?}"));
        Err(format!("not linearizable: register {register}"))
    }
}
