//! Stands between a client and a server on loopback, and fails as a network does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    streams: Mutex<Vec<TcpStream>>,
    is_down: AtomicBool,
    loses_answers: AtomicBool,
    connections: AtomicUsize,
    held_from: Mutex<Option<usize>>,
    delay: Mutex<Duration>,
    all_held_from: Mutex<Option<usize>>,
    asked_bytes: AtomicUsize,
    answered_bytes: AtomicUsize,
    has_ended: AtomicBool,
}

impl State {
    fn hold(&self, from: &Mutex<Option<usize>>, passed: usize) {
        while from.lock().unwrap().is_some_and(|bound| passed >= bound) && !self.is_down.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn loses(&self, bytes: usize, is_answer: bool) -> bool {
        let [own, other] = if is_answer {
            [&self.answered_bytes, &self.asked_bytes]
        } else {
            [&self.asked_bytes, &self.answered_bytes]
        };
        let passed = own.fetch_add(bytes, SeqCst);
        self.hold(&self.all_held_from, passed + other.load(SeqCst));
        if !is_answer {
            return false;
        }
        self.hold(&self.held_from, passed);
        let delay = *self.delay.lock().unwrap();
        std::thread::sleep(delay);
        self.loses_answers.load(SeqCst)
    }
}

impl Relay {
    pub fn to(server: u16) -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<State>::default());
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::clone(&state) };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.has_ended.load(SeqCst)) {
                let mut streams = state.streams.lock().unwrap();
                let server = (!state.is_down.load(SeqCst)).then(|| TcpStream::connect(("127.0.0.1", server)));
                let Some(Ok(server)) = server else { continue };
                state.connections.fetch_add(1, SeqCst);
                for (from, to, answers) in [(&client, &server, false), (&server, &client, true)] {
                    let (from, to, state) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                    std::thread::spawn(move || pass_on(from, to, |count| state.loses(count, answers)));
                }
                streams.extend([client, server]);
            }
        });
        relay
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    pub fn asked_bytes(&self) -> usize {
        self.state.asked_bytes.load(SeqCst)
    }

    pub fn answered_bytes(&self) -> usize {
        self.state.answered_bytes.load(SeqCst)
    }

    /// Holds answers back once so many bytes of them have passed, until the relay is restored.
    pub fn hold_from(&self, bytes: usize) {
        *self.state.held_from.lock().unwrap() = Some(bytes);
    }

    /// Likewise for the bytes of both directions.
    pub fn hold_all_from(&self, bytes: usize) {
        *self.state.all_held_from.lock().unwrap() = Some(bytes);
    }

    pub fn delay_answers(&self, delay: Duration) {
        *self.state.delay.lock().unwrap() = delay;
    }

    /// Drops the server's answers. Requests still arrive.
    pub fn lose_answers(&self) {
        self.state.loses_answers.store(true, SeqCst);
    }

    /// Ends every connection, and takes no new one.
    pub fn cut(&self) {
        let mut streams = self.state.streams.lock().unwrap();
        self.state.is_down.store(true, SeqCst);
        streams.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub fn restore(&self) {
        *self.state.held_from.lock().unwrap() = None;
        *self.state.all_held_from.lock().unwrap() = None;
        self.state.loses_answers.store(false, SeqCst);
        self.state.is_down.store(false, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.state.has_ended.store(true, SeqCst);
        let _wakes_the_listener = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, is_lost: impl Fn(usize) -> bool) {
    let mut buffer = vec![0; 64 << 10];
    to.set_nodelay(true).unwrap();
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if !is_lost(count) && to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
