//! Serves many requests at once on one stream, within fixed bounds. NFS, 9P and the native
//! transport all run on this.
//!
//! A request starts on the task that read it, so one that need not wait costs no hand-over, and
//! the replies to a batch of requests leave in one write.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::stream::{FuturesUnordered, StreamExt};
use smallvec::SmallVec;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::{Pending, Throttle, limits};

const READ_SIZE: usize = 32 << 10;
const SLICES_PER_WRITE: usize = 64;
/// Replies gather up to this size before they are written, so that they are still in the CPU cache.
const WRITE_BATCH: usize = 256 << 10;
/// A peer that vanishes is noticed after the first of these and a few of the second.
const KEEPALIVE: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(10));
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

static MALFORMED_FRAMES: Throttle = Throttle::new();
static FULL_LISTENERS: Throttle = Throttle::new();
static FAILED_ACCEPTS: Throttle = Throttle::new();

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
            && self.running_weight + self.output.length < limits::BYTES_IN_FLIGHT
    }

    /// Starts requests that have arrived, and returns whether it stopped for lack of more.
    fn start_jobs(&mut self, context: &mut Context<'_>) -> bool {
        let batch_end = self.output.length + WRITE_BATCH;
        while self.reading && self.has_room() && self.output.length < batch_end {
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
        self.output = Output { broken: true, ..Output::default() };
        self.stop_reading();
    }

    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.reading) {
            self.conversation.hang_up();
        }
    }
}

/// Replies that the stream has not taken yet.
#[derive(Default)]
struct Output {
    pieces: VecDeque<Bytes>,
    length: usize,
    unflushed: bool,
    broken: bool,
}

impl Output {
    fn push(&mut self, frame: Frame) {
        for piece in frame.into_iter().filter(|piece| !piece.is_empty() && !self.broken) {
            self.length += piece.len();
            self.pieces.push_back(piece);
            self.unflushed = true;
        }
    }

    fn is_sent(&self) -> bool {
        !self.unflushed
    }

    fn poll_send(
        &mut self,
        mut stream: Pin<&mut impl AsyncWrite>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.pieces.is_empty() {
            let slices: SmallVec<[IoSlice<'_>; SLICES_PER_WRITE]> =
                self.pieces.iter().take(SLICES_PER_WRITE).map(|piece| IoSlice::new(piece)).collect();
            let written = ready!(stream.as_mut().poll_write_vectored(context, &slices))?;
            drop(slices);
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.consume(written);
        }
        if self.unflushed {
            ready!(stream.poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn consume(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(piece) = self.pieces.front_mut() {
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.pieces.pop_front();
        }
    }
}

/// A TCP or Unix listener.
pub trait Listener: Send + Sync {
    type Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static;

    /// The next connection, and its address if it came over a network.
    fn next(&self) -> impl Future<Output = io::Result<(Self::Stream, Option<IpAddr>)>> + Send;
}

impl Listener for TcpListener {
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(TcpStream, Option<IpAddr>)> {
        let (stream, peer) = self.accept().await?;
        tune(&stream);
        Ok((stream, Some(peer.ip().to_canonical())))
    }
}

impl Listener for UnixListener {
    type Stream = UnixStream;

    async fn next(&self) -> io::Result<(UnixStream, Option<IpAddr>)> {
        Ok((self.accept().await?.0, None))
    }
}

pub(crate) fn tune(stream: &TcpStream) {
    // These fail only on a connection that is already dead, which its first read will show.
    let _ = stream.set_nodelay(true);
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE.0).with_interval(KEEPALIVE.1);
    let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
}

/// Runs `serve` for each connection in a task of its own. Dropping the future ends them all.
pub async fn accept<L: Listener, F>(listener: L, serve: impl Fn(L::Stream, Arc<Peer>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let vacancies = Arc::new(Semaphore::new(limits::CONNECTIONS));
    let mut connections = JoinSet::new();
    while let Ok(vacancy) = Arc::clone(&vacancies).acquire_owned().await {
        while connections.try_join_next().is_some() {}
        match listener.next().await {
            Ok((stream, address)) => {
                if vacancies.available_permits() == 0 && FULL_LISTENERS.record().is_some() {
                    tracing::warn!(
                        limit = limits::CONNECTIONS,
                        "a listener is full, and new clients must wait"
                    );
                }
                let connection = serve(stream, Peer::new(address));
                connections.spawn(async move {
                    connection.await;
                    drop(vacancy);
                });
            }
            Err(error) => {
                if let Some(total) = FAILED_ACCEPTS.record() {
                    tracing::warn!(%error, total, "cannot accept a connection");
                }
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use tokio::io::{AsyncWriteExt, duplex};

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
