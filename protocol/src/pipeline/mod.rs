//! Serves many requests at once on one stream, within fixed bounds. NFS, 9P and the native
//! transport all run on this.
//!
//! A request starts on the task that read it, so one that need not wait costs no hand-over, and
//! the replies to a batch of requests leave in one write.

mod listener;
mod output;

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::stream::{FuturesUnordered, StreamExt};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

pub use listener::{Listener, accept, tune};
pub(crate) use output::Output;

use crate::{Pending, Throttle, limits};

const READ_SIZE: usize = 32 << 10;
/// Replies gather up to this size before they are written, so that they are still in the CPU cache.
const WRITE_BATCH: usize = 256 << 10;

static MALFORMED_FRAMES: Throttle = Throttle::new();

/// Input after which a stream cannot be understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// The other end of a connection.
pub struct Peer {
    /// Absent on a Unix socket.
    pub address: Option<IpAddr>,
    welcome: AtomicBool,
}

impl Peer {
    fn new(address: Option<IpAddr>) -> Arc<Self> {
        Arc::new(Self { address, welcome: AtomicBool::new(false) })
    }

    /// It has shown a capability, so its connection may stay however idle it is.
    pub fn welcome(&self) {
        self.welcome.store(true, Relaxed);
    }
}

/// The pieces of one reply, in order.
pub type Frame = SmallVec<[Bytes; 3]>;

/// One request under way.
pub struct Job {
    /// The most bytes that it and its reply can hold.
    pub weight: usize,
    pub reply: Pending<'static, Frame>,
}

/// A protocol's side of one connection.
pub trait Conversation: Send {
    /// How long a peer has to become [welcome](Peer::welcome), so that strangers cannot sit on
    /// all of a listener's connections.
    const PROBATION: Duration = Duration::from_secs(30);

    /// Takes the first request off `input`, if all of it has arrived.
    fn next_job(&mut self, input: &mut BytesMut) -> Result<Option<Job>, Malformed>;

    /// No more requests will come. Running jobs are still awaited, so end those that could wait
    /// for ever.
    fn hang_up(&mut self) {}
}

/// Takes `length` bytes off `input` once they are there, and makes room for them until then.
/// The caller has checked the length against its protocol's limit.
pub fn take_frame(input: &mut BytesMut, length: usize) -> Option<Bytes> {
    if input.len() < length {
        input.reserve(length - input.len());
        None
    } else if input.len() == length && length > READ_SIZE {
        // Leaves nothing behind, so that an idle connection does not keep a large buffer.
        Some(std::mem::take(input).freeze())
    } else {
        Some(input.split_to(length).freeze())
    }
}

/// Serves `stream` until the peer has left, or sent something malformed, and every job has ended.
pub async fn converse<C: Conversation>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Arc<Peer>,
    conversation: C,
) {
    let mut pipeline = Pipeline {
        stream,
        conversation,
        input: BytesMut::new(),
        reading: true,
        running: FuturesUnordered::new(),
        running_weight: 0,
        output: Output::default(),
    };
    if tokio::time::timeout(C::PROBATION, poll_fn(|context| pipeline.poll(context))).await.is_err() {
        if !peer.welcome.load(Relaxed) {
            pipeline.abandon();
        }
        poll_fn(|context| pipeline.poll(context)).await;
    }
}

struct Pipeline<S, C> {
    stream: S,
    conversation: C,
    input: BytesMut,
    reading: bool,
    running: FuturesUnordered<Job>,
    running_weight: usize,
    output: Output,
}

impl Future for Job {
    type Output = (usize, Frame);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.reply.as_mut().poll(context).map(|frame| (self.weight, frame))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin, C: Conversation> Pipeline<S, C> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        loop {
            let needs_input = self.start_jobs(context);
            while let Poll::Ready(Some((weight, frame))) = self.running.poll_next_unpin(context) {
                self.running_weight -= weight;
                self.output.push(frame);
            }
            if let Poll::Ready(Err(_)) = self.output.poll_send(Pin::new(&mut self.stream), context) {
                self.abandon();
            }
            if !self.reading {
                let finished = self.running.is_empty() && self.output.is_sent();
                return if finished { Poll::Ready(()) } else { Poll::Pending };
            }
            if !self.has_room() {
                return Poll::Pending;
            }
            if needs_input && !matches!(ready!(self.poll_read(context)), Ok(1..)) {
                self.stop_reading();
            }
        }
    }

    fn has_room(&self) -> bool {
        self.running.len() < limits::REQUESTS_IN_FLIGHT
            && self.running_weight + self.output.length() < limits::BYTES_IN_FLIGHT
    }

    /// Starts requests that have arrived, and returns whether it stopped for lack of more.
    fn start_jobs(&mut self, context: &mut Context<'_>) -> bool {
        let batch_end = self.output.length() + WRITE_BATCH;
        while self.reading && self.has_room() && self.output.length() < batch_end {
            match self.conversation.next_job(&mut self.input) {
                Ok(Some(mut job)) => match job.reply.as_mut().poll(context) {
                    Poll::Ready(frame) => self.output.push(frame),
                    Poll::Pending => {
                        self.running_weight += job.weight;
                        self.running.push(job);
                    }
                },
                Ok(None) => return true,
                Err(cause) => {
                    if let Some(total) = MALFORMED_FRAMES.record() {
                        tracing::warn!(%cause, total, "closed a connection that sent a malformed frame");
                    }
                    self.stop_reading();
                }
            }
        }
        false
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.input.is_empty() || self.input.len() == self.input.capacity() {
            self.input.reserve(READ_SIZE);
        }
        pin!(self.stream.read_buf(&mut self.input)).poll(context)
    }

    /// Neither reads nor sends any more.
    fn abandon(&mut self) {
        self.output.discard_all();
        self.stop_reading();
    }

    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.reading) {
            self.conversation.hang_up();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use tokio::io::{AsyncWriteExt, duplex};
    use tokio::sync::Semaphore;

    use super::*;

    /// Each byte is a request, answered with itself. `w` waits for the gate, and `!` is malformed.
    struct Echo {
        gate: Arc<Semaphore>,
        started: Arc<AtomicUsize>,
    }

    impl Conversation for Echo {
        const PROBATION: Duration = Duration::from_millis(1);

        fn next_job(&mut self, input: &mut BytesMut) -> Result<Option<Job>, Malformed> {
            let Some(request) = take_frame(input, 1) else { return Ok(None) };
            if request == "!" {
                return Err(Malformed("bang"));
            }
            self.started.fetch_add(1, SeqCst);
            let gate = Arc::clone(&self.gate);
            let reply = Box::pin(async move {
                if request == "w" {
                    drop(gate.acquire().await);
                }
                Frame::from_iter([request])
            });
            Ok(Some(Job { weight: 1, reply }))
        }
    }

    fn start() -> (tokio::io::DuplexStream, Arc<Semaphore>, Arc<AtomicUsize>) {
        let (client, server) = duplex(4096);
        let echo = Echo { gate: Arc::new(Semaphore::new(0)), started: Arc::default() };
        let shared = (client, Arc::clone(&echo.gate), Arc::clone(&echo.started));
        let peer = Peer::new(None);
        peer.welcome();
        tokio::spawn(converse(server, peer, echo));
        shared
    }

    #[tokio::test]
    async fn a_waiting_request_holds_up_no_other_and_is_answered_before_closing() {
        let (mut client, gate, _) = start();
        client.write_all(b"wa!b").await.unwrap();
        assert_eq!(client.read_u8().await.unwrap(), b'a');
        gate.close();
        let mut rest = Vec::new();
        client.read_to_end(&mut rest).await.unwrap();
        assert_eq!(rest, b"w");
    }

    #[tokio::test]
    async fn only_a_welcome_peer_may_stay_idle() {
        let (mut welcome, gate, started) = start();
        let (_stranger, stream) = duplex(4096);
        tokio::task::yield_now().await;
        converse(stream, Peer::new(None), Echo { gate, started }).await;
        welcome.write_all(b"a").await.unwrap();
        assert_eq!(welcome.read_u8().await.unwrap(), b'a');
    }

    #[tokio::test]
    async fn requests_past_the_bound_start_only_as_others_end() {
        let (mut client, gate, started) = start();
        let mut requests = vec![b'w'; limits::REQUESTS_IN_FLIGHT * 2];
        client.write_all(&requests).await.unwrap();
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        assert_eq!(started.load(SeqCst), limits::REQUESTS_IN_FLIGHT);
        gate.close();
        client.read_exact(&mut requests).await.unwrap();
        assert_eq!(started.load(SeqCst), requests.len());
    }
}
