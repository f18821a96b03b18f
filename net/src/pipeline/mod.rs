//! Serves many requests at once on one stream, within fixed bounds. NFS, 9P and the native
//! transport all run on this.
//!
//! A request starts on the task that read it, so one that need not wait costs no hand-over, and
//! the replies to a batch of requests leave in one write.

pub(crate) mod budget;
mod drain;
mod input;
mod job;
mod listener;
mod output;
mod peer;
mod running;
mod stall;
mod turns;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use budget::{Loan, cost_of_job};
pub use drain::drain;
pub(crate) use drain::unless_draining;
use helixfs_wire::Throttle;
pub use input::Input;
pub use job::{Frame, Job};
pub use listener::{Listener, accept, accept_at_most, tune};
pub(crate) use output::Output;
pub use peer::{Peer, Source};
use running::Running;
use stall::StallWatch;
use tokio::io::{AsyncRead, AsyncWrite};
use turns::{TimeSlice, Turn};

use crate::limits;
use crate::meters::Port;

/// Replies gather up to this size before they are written, so that they are still in the CPU cache.
const WRITE_BATCH: usize = 256 << 10;
/// Fewer bytes of replies than this wait for their [`Turn`].
const HELD_BACK_BYTES: usize = 32 << 10;

static MALFORMED_FRAMES: Throttle = Throttle::new();
static STALLS: Throttle = Throttle::new();

/// Input after which a stream cannot be understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// A protocol's side of one connection.
pub trait ProtocolHandler: Send {
    /// How long a peer has to [authenticate](Peer::mark_authenticated), so that idle peers cannot fill a listener.
    const AUTHENTICATION_TIMEOUT: Duration = Duration::from_secs(30);
    const PORT: Port;

    /// Takes the first request off `input`, if all of it has arrived.
    fn next_job(&mut self, input: &mut Input) -> Result<Option<Job>, Malformed>;

    /// The bytes that it has taken off the input for a request that is not yet whole.
    fn gathered(&self) -> usize {
        0
    }

    /// No more requests will come. Running jobs are still awaited, so end those that could wait
    /// for ever.
    fn hang_up(&mut self) {}
}

/// Serves `stream` until the peer leaves or sends something malformed or the process drains, and all jobs have ended.
pub async fn serve_connection<C: ProtocolHandler>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Arc<Peer>,
    handler: C,
) {
    let mut pipeline = Pipeline {
        stream,
        peer: Arc::clone(&peer),
        handler,
        input: Input::default(),
        reading: true,
        next: None,
        running: Running::default(),
        output: Output::default(),
        loan: Loan::new(Arc::clone(&peer), C::PORT),
        watch: StallWatch::default(),
        turn: Turn::default(),
    };
    let serving = poll_fn(|context| pipeline.poll(context));
    if tokio::time::timeout(C::AUTHENTICATION_TIMEOUT, serving).await.is_err() {
        if !peer.is_authenticated() {
            pipeline.abandon();
        }
        poll_fn(|context| pipeline.poll(context)).await;
    }
    if peer.is_draining() {
        drain::linger(pipeline.stream).await;
    }
}

struct Pipeline<S, C> {
    stream: S,
    peer: Arc<Peer>,
    handler: C,
    input: Input,
    reading: bool,
    /// A request that waits for memory, and how much of its cost it has had since it began to arrive.
    next: Option<(Job, usize)>,
    running: Running,
    output: Output,
    loan: Loan,
    watch: StallWatch,
    turn: Turn,
}

/// Why no more requests were started.
enum Lack {
    Input,
    Memory,
    Room,
}

impl<S: AsyncRead + AsyncWrite + Unpin, C: ProtocolHandler> Pipeline<S, C> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.peer.poll_draining(context).is_ready() {
            self.stop_reading();
        }
        while self.poll_work(context).is_pending() {
            if !(self.has_stalled(context) && self.loan.is_wanted()) {
                return Poll::Pending;
            }
            if let Some(total) = STALLS.record() {
                tracing::warn!(total, "closed a stalled connection, as others wait for its memory");
            }
            self.abandon();
        }
        Poll::Ready(())
    }

    fn poll_work(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let slice = TimeSlice::start();
        loop {
            let lack = self.start_jobs(&slice, context);
            if (1..HELD_BACK_BYTES).contains(&self.output.length()) && self.turn.gives_way(context) {
                return Poll::Pending;
            }
            let used_before = self.in_use();
            ready!(self.finish_jobs(&slice, context));
            // Repay before starting more, so that a busy connection queues behind those that wait.
            self.loan.repay_beyond(self.in_use());
            if !self.reading {
                let finished = self.running.is_empty() && self.output.is_sent();
                return if finished { Poll::Ready(()) } else { Poll::Pending };
            }
            if !self.has_room() {
                self.loan.leave_queue();
                return Poll::Pending;
            }
            match lack {
                Lack::Input => ready!(self.poll_read(context)),
                Lack::Memory if self.in_use() == used_before => return Poll::Pending,
                Lack::Memory | Lack::Room => {}
            }
            ready!(slice.poll_continue(context));
        }
    }

    fn has_room(&self) -> bool {
        self.running.count() < limits::REQUESTS_IN_FLIGHT
            && self.running.weight() + self.output.length() < limits::BYTES_IN_FLIGHT
    }

    /// The memory of the request that is arriving, unless that fits in the buffer for small ones.
    fn arriving(&self) -> usize {
        let frame = if let length @ 1.. = self.input.filling() { cost_of_job(length) } else { 0 };
        frame + self.handler.gathered()
    }

    fn in_use(&self) -> usize {
        let next = self.next.as_ref().map_or(0, |(_, had)| *had);
        self.arriving() + next + self.running.cost() + self.output.cost()
    }

    fn start_jobs(&mut self, slice: &TimeSlice, context: &mut Context<'_>) -> Lack {
        let batch_end = self.output.length() + WRITE_BATCH;
        while self.reading && self.has_room() && self.output.length() < batch_end {
            let Some((mut job, had)) = self.next.take().or_else(|| self.decode()) else { return Lack::Input };
            let cost = cost_of_job(job.weight);
            if job.weight > 0 && self.loan.poll_cover(self.in_use() + had, cost - had, context).is_pending() {
                self.next = Some((job, had));
                return Lack::Memory;
            }
            self.watch.receiving.reset();
            match job.reply.as_mut().poll(context) {
                Poll::Ready(frame) => self.output.push(frame),
                Poll::Pending => self.running.add(job),
            }
            if slice.is_over() {
                break;
            }
        }
        Lack::Room
    }

    fn decode(&mut self) -> Option<(Job, usize)> {
        let had = self.arriving();
        let job = self.handler.next_job(&mut self.input).unwrap_or_else(|cause| {
            if let Some(total) = MALFORMED_FRAMES.record() {
                tracing::warn!(%cause, total, "closed a connection that sent a malformed frame");
            }
            self.stop_reading();
            None
        })?;
        let had = had.saturating_sub(self.arriving()).min(cost_of_job(job.weight));
        Some((job, had))
    }

    /// Pending if more may have ended.
    fn finish_jobs(&mut self, slice: &TimeSlice, context: &mut Context<'_>) -> Poll<()> {
        let mut turn = Poll::Ready(());
        while turn.is_ready()
            && let Some(frame) = self.running.next_reply(context)
        {
            self.output.push(frame);
            turn = slice.poll_continue(context);
        }
        let unsent = self.output.length();
        let outcome = self.output.poll_send(Pin::new(&mut self.stream), context);
        let sent = unsent - self.output.length();
        if sent > 0 {
            C::PORT.sent().fetch_add(sent as u64, Relaxed);
        }
        match outcome {
            Poll::Ready(Ok(())) => self.watch.sending.reset(),
            Poll::Ready(Err(_)) => self.abandon(),
            Poll::Pending => self.watch.sending.moved(sent),
        }
        turn
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.input.filling() == 0 {
            let frame = self.input.announced().map_or(0, cost_of_job);
            ready!(self.loan.poll_cover(self.in_use(), frame, context));
        }
        match ready!(self.input.poll_read(&mut self.stream, context)) {
            Ok(count @ 1..) => {
                C::PORT.received().fetch_add(count as u64, Relaxed);
                self.watch.receiving.moved(count);
            }
            _ => self.stop_reading(),
        }
        Poll::Ready(())
    }

    /// Whether the connection holds borrowed memory that will not come back unless the peer sends or reads.
    fn has_stalled(&mut self, context: &mut Context<'_>) -> bool {
        // The second case covers a connection that holds part of a request and waits for more memory. Many of those
        // could otherwise wait for each other.
        let awaits_request = (self.input.filling() > 0 && self.has_room())
            || (self.running.is_empty() && self.output.is_sent());
        if !awaits_request || self.loan.is_empty() {
            self.watch.receiving.reset();
        }
        !self.loan.is_empty() && self.watch.has_stalled(context)
    }

    /// Neither reads nor sends any more.
    fn abandon(&mut self) {
        self.output.discard_all();
        self.stop_reading();
    }

    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.reading) {
            (self.input, self.next) = (Input::default(), None);
            self.loan.leave_queue();
            self.peer.note_closed();
            self.handler.hang_up();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;

    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::sync::Semaphore;

    use super::*;

    /// Each byte is a request, answered with itself. `w` waits for the gate, and `!` is malformed.
    struct Echo {
        gate: Arc<Semaphore>,
        started: Arc<AtomicUsize>,
    }

    impl ProtocolHandler for Echo {
        const AUTHENTICATION_TIMEOUT: Duration = Duration::from_millis(1);
        const PORT: Port = Port::Nfs;

        fn next_job(&mut self, input: &mut Input) -> Result<Option<Job>, Malformed> {
            let Some(request) = input.take_frame(1) else { return Ok(None) };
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
        let peer = Peer::new(None, None);
        peer.mark_authenticated();
        tokio::spawn(serve_connection(server, peer, echo));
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
    async fn only_an_authenticated_peer_may_stay_idle() {
        let (mut authenticated, gate, started) = start();
        let (_unauthenticated, stream) = duplex(4096);
        tokio::task::yield_now().await;
        serve_connection(stream, Peer::new(None, None), Echo { gate, started }).await;
        authenticated.write_all(b"a").await.unwrap();
        assert_eq!(authenticated.read_u8().await.unwrap(), b'a');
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
