//! Frames of the native protocol with real capabilities, over TLS, from two clients of one volume.

use std::sync::Arc;
use std::time::Duration;

use helixfs_net::pipeline;
use helixfs_net::transport::{NativeServer, Policy, between_holders_of};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Caller, Identity, Owner, Result, Seal};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::dice::Dice;
use crate::fixture::{Dialler, Fixture, simulate};
use crate::generator::Generator;

/// The first byte of a call and of its answer.
const CALL: u8 = 0;
/// Each hash takes as long as a thousand other requests, so few inputs may ask for any.
const HASHING_INPUTS: usize = 256;
const HASHES: usize = 3;

pub fn run(input: &[u8]) -> usize {
    simulate(async {
        let (fixture, mut generator, mut successes) =
            (Fixture::populated().await, Generator::new(Dice(input)), 0);
        generator.observe(&(&fixture.tokens, &fixture.nodes, fixture.tokens[1].revoker()));
        let server = NativeServer::new(
            fixture.clone(),
            Policy { lease: Duration::from_secs(600), ..Policy::default() },
        )
        .unwrap();
        let serve = move |stream, peer| {
            let server = Arc::clone(&server);
            async move { server.serve(stream, peer).await }
        };
        let dialler = Dialler::to(|pipes| pipeline::accept(pipes, serve));
        let (mut clients, mut number) = ([Client::default(), Client::default()], 0_u64);
        let mut hashes = if generator.dice.one_in(HASHING_INPUTS) { HASHES } else { 0 };
        while !generator.dice.is_spent() {
            let Ok((caller, mut request)) = generate(&mut generator) else { continue };
            // After these the volume answers nothing.
            if matches!(request, Request::HandOver(_) | Request::Retire(_)) {
                continue;
            }
            if matches!(request, Request::AddUser(_) | Request::SetPassword(_) | Request::Login(_)) {
                let Some(left) = hashes.checked_sub(1) else { continue };
                hashes = left;
            }
            let dice = &mut generator.dice;
            let payload = if let Request::Write(write) = &mut request {
                std::mem::take(&mut write.data)
            } else {
                Default::default()
            };
            number += 1;
            let id = (dice.byte(), number);
            let mut frame = frame(&(CALL, id, caller, request), &payload);
            let is_mangled = dice.one_in(32);
            if is_mangled {
                dice.mangle(&mut frame);
            }
            let client = &mut clients[usize::from(dice.one_in(4))];
            match fixture.finish(client.exchange(&fixture, &dialler, &frame)).await {
                Some(Some((answered, _))) if answered != id => {
                    assert!(is_mangled, "it answered another call")
                }
                Some(Some((_, Ok(Reply::Read(_) | Reply::GetXattr(_))))) => successes += 1,
                Some(Some((_, Ok(reply)))) => {
                    generator.observe(&reply);
                    successes += 1;
                }
                Some(Some((_, Err(error)))) => drop(error.to_string()),
                Some(None) => assert!(is_mangled, "it hung up on a well-formed frame"),
                // It waits for a lock, or for the rest of a frame.
                None => {}
            }
            if is_mangled {
                client.stream = None;
            }
        }
        fixture.run_maintenance();
        successes
    })
}

fn generate(generator: &mut Generator<'_>) -> serde_json::Result<(Caller, Request)> {
    let caller = match generator.dice.one_in(8) {
        true => Caller::deserialize(&mut *generator)?,
        false => Identity::holder(Owner::ROOT).into(),
    };
    Ok((caller, Request::deserialize(generator)?))
}

fn frame(message: &impl Serialize, payload: &[u8]) -> Vec<u8> {
    let head = postcard::to_stdvec(message).unwrap();
    [[head.len(), payload.len()].map(|length| (length as u32).to_le_bytes()).as_flattened(), &head, payload]
        .concat()
}

/// It takes its session up again after each exchange that fails or is dropped.
#[derive(Default)]
struct Client {
    stream: Option<TlsStream<DuplexStream>>,
    session: Option<Seal>,
}

impl Client {
    /// `None` if the server hung up.
    async fn exchange(
        &mut self,
        fixture: &Fixture,
        dialler: &Dialler,
        frame: &[u8],
    ) -> Option<((u8, u64), Result<Reply>)> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.connect(fixture, dialler).await,
        };
        stream.write_all(frame).await.ok()?;
        loop {
            if let [CALL, answer @ ..] = &receive(&mut stream).await?[..] {
                self.stream = Some(stream);
                return Some(postcard::from_bytes(answer).unwrap());
            }
        }
    }

    async fn connect(&mut self, fixture: &Fixture, dialler: &Dialler) -> TlsStream<DuplexStream> {
        let key = fixture.volume.key();
        let connector = TlsConnector::from(Arc::new(between_holders_of(key, b"helixfs/1").unwrap().0));
        let name = format!("{}.volume.invalid", key.id()).try_into().unwrap();
        let mut stream = connector.connect(name, dialler.connect()).await.unwrap();
        let (unanswered, relays) = (Vec::<u64>::new(), false);
        stream.write_all(&frame(&(self.session, unanswered, relays), &[])).await.unwrap();
        let welcome: Result<(Seal, Duration)> =
            postcard::from_bytes(&receive(&mut stream).await.unwrap()).unwrap();
        self.session = Some(welcome.unwrap().0);
        stream
    }
}

/// The next frame's message, and then its payload.
async fn receive(stream: &mut TlsStream<DuplexStream>) -> Option<Vec<u8>> {
    let length = stream.read_u32_le().await.ok()? + stream.read_u32_le().await.ok()?;
    let mut frame = vec![0; length as usize];
    stream.read_exact(&mut frame).await.ok().map(|_| frame)
}
