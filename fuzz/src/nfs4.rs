//! NFSv4 calls of two clients, with real handles, sessions and state ids, through a gateway to a volume.

use std::time::Duration;

use helixfs_gateway::Gateway;
use tokio::io::DuplexStream;

use crate::dice::Dice;
use crate::fixture::{Dialler, Fixture, simulate};
use crate::nfs::{Capabilities, NFS, call, exchange, opaque, words};

const LOCK: u32 = 12;
const LOOKUP: u32 = 15;
const OPEN: u32 = 18;
const PUTFH: u32 = 22;
const PUTROOTFH: u32 = 24;
const SAVEFH: u32 = 32;
const EXCHANGE_ID: u32 = 42;
const CREATE_SESSION: u32 = 43;
const SEQUENCE: u32 = 53;
const RECLAIM_COMPLETE: u32 = 58;
/// Where the results of a reply's first operation start, with its number and status.
const RESULTS: usize = 36;
const BOUNDS: [u32; 7] = [0, 1 << 20, 1 << 20, 4096, 16, 4, 0];

/// Operations with their arguments, in the letters of [`Client::field`]. Those that make state ids come most often.
#[rustfmt::skip]
const SHAPES: [(u32, &str); 54] = [
    (3, "w"), (4, "wi"), (5, "lw"), (6, "9na"), (9, "b"), (10, ""), (11, "n"), (LOCK, "k2llTwiwlo"), (LOCK, "k2llFiw"),
    (LOCK, "kFllTwiwlo"), (LOCK, "kFllFiw"), (13, "klllo"), (14, "kwill"), (15, "n"), (15, "t"), (16, ""), (17, "a"),
    (OPEN, "wm4loT2aFn"), (OPEN, "wmFloT3laFn"), (OPEN, "wmFloFFn"), (OPEN, "wmFloFH"), (OPEN, "wm4loFH"), (OPEN, "wm4loFTF"),
    (21, "iwm4"), (24, ""), (25, "ilw"), (26, "llwwb"), (27, ""), (28, "n"), (29, "nn"), (31, ""), (33, "n"), (34, "ia"),
    (38, "il3D"), (41, "S42"), (44, "S"), (45, "i"), (55, "Ti"), (RECLAIM_COMPLETE, "2"), (59, "ill"), (60, "iilll22F"),
    (62, "ill"), (69, "il3"), (71, "iilll"), (72, "n"), (73, "4nD"), (74, "lw"), (75, "n"),
    (37, "a"), (52, "3"), (57, "l"), (EXCHANGE_ID, "low42nnlw"), (CREATE_SESSION, "cwFwwwwwFFwwwww2w28wnwwF"), (CREATE_SESSION, "c2FwwwwwFFwwwwwFwF"),
];

pub fn run(input: &[u8]) -> usize {
    simulate(async {
        let (fixture, mut dice, mut successes) = (Fixture::populated().await, Dice(input), 0);
        let dialler = Dialler::to(|pipes| Gateway::new(fixture.clone()).serve_nfs(pipes));
        let mut known = Capabilities::of(&fixture);
        let mut clients = [
            Client::start(&fixture, &dialler, 0, true).await,
            Client::start(&fixture, &dialler, 1, true).await,
        ];
        while !dice.is_spent() {
            let name = dice.below(clients.len());
            if dice.one_in(128) {
                tokio::time::sleep(Duration::from_secs(dice.below(40) as u64)).await;
                clients[name] = Client::start(&fixture, &dialler, name as u32, dice.one_in(2)).await;
            }
            successes += usize::from(clients[name].try_something(&fixture, &mut known, &mut dice).await);
        }
        fixture.run_maintenance();
        successes
    })
}

struct Client {
    stream: DuplexStream,
    /// For its next CREATE_SESSION.
    id_and_number: Vec<u8>,
    session: Vec<u8>,
    sequence: u32,
    /// Each with the handle of its file.
    states: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Client {
    async fn start(fixture: &Fixture, dialler: &Dialler, name: u32, ends_reclaim: bool) -> Self {
        let mut client = Self {
            stream: dialler.connect(),
            id_and_number: Vec::new(),
            session: Vec::new(),
            sequence: 0,
            states: Vec::new(),
        };
        let known =
            client.send(fixture, &[words(&[EXCHANGE_ID, 0, 0, 4, name, 0, 0, 0])], &mut Dice(&[])).await;
        let id_and_number = known[RESULTS + 8..][..12].to_vec();
        client.id_and_number = [&id_and_number[..8], &words(&[2])].concat();
        let new = [
            words(&[CREATE_SESSION]),
            id_and_number,
            words(&[0]),
            words(&BOUNDS),
            words(&BOUNDS),
            words(&[0, 0]),
        ];
        let made = client.send(fixture, &[new.concat()], &mut Dice(&[])).await;
        client.session = made.get(RESULTS + 8..RESULTS + 24).unwrap_or(&[0; 16]).to_vec();
        // A connection that has shown no capability would be closed while the other client sleeps.
        let entry = [words(&[LOOKUP]), opaque(fixture.tokens[0].reveal().as_bytes())].concat();
        client.send_in_session(fixture, vec![words(&[PUTROOTFH]), entry], &mut Dice(&[])).await;
        if ends_reclaim {
            client.send_in_session(fixture, vec![words(&[RECLAIM_COMPLETE, 0])], &mut Dice(&[])).await;
        }
        client
    }

    async fn send(&mut self, fixture: &Fixture, operations: &[Vec<u8>], dice: &mut Dice<'_>) -> Vec<u8> {
        let head = words(&[0, 2 - u32::from(dice.one_in(16)), operations.len() as u32]);
        exchange(fixture, &mut self.stream, [call(1, [NFS, 4, 1], dice), head, operations.concat()].concat())
            .await
    }

    async fn send_in_session(
        &mut self,
        fixture: &Fixture,
        mut operations: Vec<Vec<u8>>,
        dice: &mut Dice<'_>,
    ) -> Vec<u8> {
        // Now and then, a retry.
        let (number, is_cached) = (self.sequence + u32::from(!dice.one_in(16)), dice.one_in(2).into());
        operations.insert(
            0,
            [words(&[SEQUENCE]), self.session.clone(), words(&[number, 0, 0, is_cached])].concat(),
        );
        let reply = self.send(fixture, &operations, dice).await;
        if reply[RESULTS..].starts_with(&words(&[SEQUENCE, 0])) {
            self.sequence = number;
        }
        reply
    }

    /// Says whether all of the call succeeded.
    async fn try_something(
        &mut self,
        fixture: &Fixture,
        known: &mut Capabilities<'_>,
        dice: &mut Dice<'_>,
    ) -> bool {
        let latest = self.states.iter().rev().nth(dice.below(4)).filter(|_| dice.one_in(2)).cloned();
        let (handle, state) = latest.unwrap_or_else(|| (known.field('h', dice), vec![0; 16]));
        let put = |handle| [words(&[PUTFH]), handle].concat();
        let mut operations = vec![put(known.field('h', dice)), words(&[SAVEFH]), put(handle.clone())];
        for _ in 0..1 + dice.below(5) / 4 {
            let (number, shape) = *dice.pick(&SHAPES);
            let fields = shape.chars().flat_map(|letter| self.field(letter, &state, known, dice));
            let mut operation = Vec::from_iter(words(&[number]).into_iter().chain(fields));
            if dice.one_in(16) {
                dice.mangle(&mut operation);
            }
            operations.push(operation);
        }
        let reply = self.send_in_session(fixture, operations, dice).await;
        known.learn(&reply);
        // It follows SEQUENCE's 11 words, and 2 for each operation on handles.
        let fourth = reply.get(RESULTS + 4 * 17..).unwrap_or_default();
        if [OPEN, LOCK].iter().any(|number| fourth.starts_with(&words(&[*number, 0]))) {
            self.states.push((handle, [&[0; 4], &fourth[12..24]].concat()));
        }
        reply[20..].starts_with(&[0; 8])
    }

    fn field(&self, letter: char, state: &[u8], known: &Capabilities<'_>, dice: &mut Dice<'_>) -> Vec<u8> {
        match letter {
            'F' => words(&[0]),
            'T' => words(&[1]),
            'H' => words(&[4]),
            'k' => words(&[1 + dice.below(4) as u32]),
            'm' => words(&[1 + dice.below(3) as u32]),
            'o' => opaque(&[dice.below(3) as u8]),
            't' => opaque(dice.pick(known.tokens).reveal().as_bytes()),
            'D' => opaque(&dice.data()),
            'c' => self.id_and_number.clone(),
            'S' if dice.one_in(8) => self.session.clone(),
            'S' => dice.array::<16>().into(),
            'i' if dice.one_in(8) => words(&[dice.number() as u32, 0, 0, 0]),
            'i' => state.into(),
            'b' => [words(&[3]), dice.array::<12>().into()].concat(),
            'a' => match dice.below(4) {
                0 => words(&[0, 0]),
                1 => [words(&[1, 1 << 4, 8]), known.field('l', dice)].concat(),
                2 => words(&[2, 0, 1 << 1, 4, dice.number() as u32]),
                _ => [self.field('b', state, known, dice), opaque(dice.bytes())].concat(),
            },
            other => known.field(other, dice),
        }
    }
}
