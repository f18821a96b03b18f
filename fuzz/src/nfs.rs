//! NFS and MOUNT calls with real handles and tokens, through a gateway to a volume.

use helixfs_gateway::Gateway;
use helixfs_wire::{Handle, Token};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::dice::Dice;
use crate::fixture::{Dialler, Fixture, simulate};

pub(crate) const NFS: u32 = 100_003;
pub(crate) const MOUNT: u32 = 100_005;
pub(crate) const LAST_FRAGMENT: u32 = 1 << 31;

/// The arguments of each procedure, in the letters of [`Capabilities::field`].
const SHAPES: [&str; 22] = [
    "", "h", "hst", "hn", "hw", "h", "hlw", "hld", "hn3sl", "hns", "hnsn", "hn8sww", "hn", "hn", "hnhn",
    "hhn", "hllw", "hllww", "h", "h", "h", "hlw",
];
const MOUNT_SHAPE: &str = "p";

pub fn run(input: &[u8]) -> usize {
    simulate(async {
        let (fixture, mut dice, mut successes) = (Fixture::populated().await, Dice(input), 0);
        let dialler = Dialler::to(|pipes| Gateway::new(fixture.clone()).serve_nfs(pipes));
        let (mut stream, mut known, mut xid) = (dialler.connect(), Capabilities::of(&fixture), 0);
        while !dice.is_spent() {
            // Now and then, a retransmission.
            xid += u32::from(!dice.one_in(16));
            let (procedure, shape) = match dice.below(SHAPES.len() + 1) {
                number if number < SHAPES.len() => ([NFS, 3, number as u32], SHAPES[number]),
                _ => ([MOUNT, 3, dice.below(6) as u32], MOUNT_SHAPE),
            };
            let mut arguments = shape.chars().flat_map(|letter| known.field(letter, &mut dice)).collect();
            if dice.one_in(8) {
                dice.mangle(&mut arguments);
            }
            let record = [call(xid, procedure, &mut dice), arguments].concat();
            let reply = exchange(&fixture, &mut stream, record).await;
            successes += usize::from(reply[20..].starts_with(&[0; 8]));
            known.learn(&reply);
        }
        fixture.run_maintenance();
        successes
    })
}

/// The reply must come, and RPC must accept the call.
pub(crate) async fn exchange(fixture: &Fixture, stream: &mut DuplexStream, record: Vec<u8>) -> Vec<u8> {
    stream.write_all(&[&words(&[LAST_FRAGMENT | record.len() as u32]), &record[..]].concat()).await.unwrap();
    let reply = fixture.finish(receive(stream)).await.expect("a call has no answer");
    assert!(reply.starts_with(&[&record[..4], &words(&[1, 0, 0, 0])].concat()));
    reply
}

pub(crate) struct Capabilities<'a> {
    handles: Vec<Handle>,
    pub tokens: &'a [Token],
}

impl<'a> Capabilities<'a> {
    pub fn of(fixture: &'a Fixture) -> Self {
        Self { handles: fixture.nodes.iter().map(|node| node.handle).collect(), tokens: &fixture.tokens }
    }

    pub fn field(&self, letter: char, dice: &mut Dice<'_>) -> Vec<u8> {
        let mut optional = |flag, shape: &str| match dice.one_in(3) {
            true => words(&[flag])
                .into_iter()
                .chain(shape.chars().flat_map(|letter| self.field(letter, dice)))
                .collect(),
            false => words(&[0]),
        };
        match letter {
            's' => [(1, "w"), (1, "w"), (1, "w"), (1, "l"), (2, "ww"), (1, "")]
                .map(|(flag, shape)| optional(flag, shape))
                .concat(),
            't' => optional(1, "ww"),
            'h' => opaque(&dice.pick(&self.handles).to_bytes()),
            'n' => opaque(dice.name()),
            'p' => opaque(
                &[dice.pick(self.tokens).reveal().as_bytes(), dice.name(), dice.name()][..=dice.below(3)]
                    .join(&b'/'),
            ),
            'w' => words(&[dice.number() as u32]),
            'l' => dice.number().to_be_bytes().into(),
            'd' => {
                let data = dice.data();
                [words(&[data.len() as u32, dice.below(3) as u32]), opaque(&data)].concat()
            }
            cases => words(&[dice.below(cases.to_digit(10).unwrap() as usize) as u32]),
        }
    }

    pub fn learn(&mut self, reply: &[u8]) {
        let volume = self.handles[0].volume;
        for handle in reply.windows(Handle::LENGTH).step_by(4).take(256).filter_map(Handle::from_bytes) {
            if handle.volume == volume && !self.handles.contains(&handle) {
                self.handles.push(handle);
            }
        }
    }
}

/// The header of a call to a program, version and procedure, mostly from root.
pub(crate) fn call(xid: u32, procedure: [u32; 3], dice: &mut Dice<'_>) -> Vec<u8> {
    let user = if dice.one_in(4) { dice.number() as u32 } else { 0 };
    let credentials = opaque(&words(&[0, 0, user, user, 1, 1]));
    [words(&[xid, 0, 2]), words(&procedure), words(&[1]), credentials, words(&[0, 0])].concat()
}

pub(crate) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn opaque(bytes: &[u8]) -> Vec<u8> {
    [&words(&[bytes.len() as u32]), bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat()
}

pub(crate) async fn receive(stream: &mut (impl AsyncRead + Unpin)) -> Vec<u8> {
    let mut reply = vec![0; (stream.read_u32().await.unwrap() - LAST_FRAGMENT) as usize];
    stream.read_exact(&mut reply).await.unwrap();
    assert!(reply.len().is_multiple_of(4) && reply[4..8] == [0, 0, 0, 1], "it is not a reply");
    reply
}
