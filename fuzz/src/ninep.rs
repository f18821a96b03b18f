//! 9P messages on fids that exist, through a gateway to a volume.

use helixfs_gateway::Gateway;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::dice::Dice;
use crate::fixture::{Dialler, Fixture, simulate};

const ERROR: u8 = 7;
const OPEN: u8 = 12;
const LOCK: u8 = 52;
const VERSION: u8 = 100;
const ATTACH: u8 = 104;
const FLUSH: u8 = 108;
const WALK: u8 = 110;
const FIDS: usize = 12;
const MSIZE: u32 = 1 << 16;

/// Each kind of request, and its fields in the letters of [`field`].
const SHAPES: [(u8, &str); 28] = [
    (8, "f"),
    (OPEN, "fo"),
    (14, "fnoww"),
    (16, "fnnw"),
    (18, "fnwwww"),
    (20, "ffn"),
    (22, "f"),
    (24, "fl"),
    (26, "fwwwwlllll"),
    (30, "ffn"),
    (32, "fnlw"),
    (40, "flw"),
    (50, "f"),
    (LOCK, "fbwllwn"),
    (54, "fbllwn"),
    (70, "ffn"),
    (72, "fnww"),
    (74, "fnfn"),
    (76, "fnw"),
    (102, "fnnw"),
    (ATTACH, "f-ntw"),
    (FLUSH, "bb"),
    (WALK, "ffp"),
    (WALK, "ffp"),
    (116, "flw"),
    (118, "fld"),
    (120, "f"),
    (122, "f"),
];

pub fn run(input: &[u8]) -> usize {
    simulate(async {
        let (fixture, mut dice, mut successes) = (Fixture::populated().await, Dice(input), 0);
        let dialler = Dialler::to(|pipes| Gateway::new(fixture.clone()).serve_9p(pipes));
        let mut client = Client::attached(&fixture, &dialler).await;
        while !dice.is_spent() {
            let (mut kind, shape) = *dice.pick(&SHAPES);
            let mut body = shape.chars().flat_map(|letter| field(letter, &mut dice, &fixture)).collect();
            let is_mangled = dice.one_in(16);
            if is_mangled {
                dice.mangle(&mut body);
                kind = if dice.one_in(4) { dice.byte() } else { kind };
            }
            match client.ask(kind, &body).await {
                Some(succeeded) if kind != VERSION => successes += usize::from(succeeded),
                _ => {
                    assert!(is_mangled, "it hung up on a well-formed message");
                    client = Client::attached(&fixture, &dialler).await;
                }
            }
        }
        fixture.run_maintenance();
        successes
    })
}

fn field(letter: char, dice: &mut Dice<'_>, fixture: &Fixture) -> Vec<u8> {
    match letter {
        'f' => word(dice.below(FIDS) as u32),
        '-' => word(u32::MAX),
        'b' => vec![dice.number() as u8],
        'w' => word(dice.number() as u32),
        'o' => word(dice.number() as u32 ^ dice.below(3) as u32),
        'l' => dice.number().to_le_bytes().into(),
        'n' => text(dice.name()),
        't' => text(dice.pick(&fixture.tokens).reveal().as_bytes()),
        'p' => path(&[dice.name(), dice.name(), dice.name()][..dice.below(4)]),
        _ => {
            let data = dice.data();
            [word(data.len() as u32), data].concat()
        }
    }
}

fn word(value: u32) -> Vec<u8> {
    value.to_le_bytes().into()
}

fn text(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_le_bytes(), bytes].concat()
}

fn path(names: &[&[u8]]) -> Vec<u8> {
    (names.len() as u16).to_le_bytes().into_iter().chain(names.iter().flat_map(|name| text(name))).collect()
}

struct Client<'a> {
    fixture: &'a Fixture,
    stream: DuplexStream,
}

impl<'a> Client<'a> {
    /// Fid 0 is the root. While the names last, 1 and 2 are `f`, open, 3 is the root, open, and 4 to 7 are idle.
    async fn attached(fixture: &'a Fixture, dialler: &Dialler) -> Self {
        let mut client = Self { fixture, stream: dialler.connect() };
        let attach =
            [word(0), word(u32::MAX), text(b""), text(fixture.tokens[0].reveal().as_bytes()), word(0)];
        assert_eq!(client.ask(VERSION, &[word(MSIZE), text(b"9P2000.L")].concat()).await, Some(true));
        assert_eq!(client.ask(ATTACH, &attach.concat()).await, Some(true));
        for (fid, name) in (1..).zip(["f", "f", ".", "f", "d", "d", "l"]) {
            client.ask(WALK, &[word(0), word(fid), path(&[name.as_bytes()])].concat()).await;
        }
        for (fid, flags) in [(1, 2), (2, 2), (3, 0)] {
            client.ask(OPEN, &[word(fid), word(flags)].concat()).await;
        }
        client
    }

    /// Whether it succeeded, or `None` if the server hung up.
    async fn ask(&mut self, kind: u8, body: &[u8]) -> Option<bool> {
        self.send(kind, 1, body).await;
        if let Some(reply) = self.fixture.finish(self.receive()).await {
            return reply.map(|(answer, tag)| {
                assert!(tag == 1 && (answer == ERROR || answer - 1 == kind));
                answer != ERROR
            });
        }
        assert_eq!(kind, LOCK, "only a lock may wait");
        self.send(FLUSH, 2, &[1, 0]).await;
        assert_eq!(self.fixture.finish(self.receive()).await, Some(Some((FLUSH + 1, 2))));
        Some(false)
    }

    async fn send(&mut self, kind: u8, tag: u8, body: &[u8]) {
        let frame = [&word(body.len() as u32 + 7)[..], &[kind, tag, 0], body].concat();
        self.stream.write_all(&frame).await.unwrap();
    }

    /// The kind and the tag.
    async fn receive(&mut self) -> Option<(u8, u8)> {
        let length = self.stream.read_u32_le().await.ok()?;
        assert!(length <= MSIZE, "a reply is larger than msize");
        let mut reply = vec![0; length as usize - 4];
        self.stream.read_exact(&mut reply).await.unwrap();
        Some((reply[0], reply[1]))
    }
}
