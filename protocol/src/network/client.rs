//! Reaches a server on the network.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use rustls::AlertDescription;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::client::TlsStream;

use super::frames::{self, Answer, Call};
use super::tls;
use crate::op::{Reply, Request};
use crate::{Agent, Caller, Error, Pending, Refusal, Result, Server, VolumeId, pipeline};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const QUEUED_CALLS: usize = 16;

/// A server at `HOST:PORT`.
#[derive(Clone, Debug)]
pub struct RemoteServer {
    address: String,
}

impl RemoteServer {
    pub fn new(address: impl Into<String>) -> Self {
        Self { address: address.into() }
    }

    async fn connect(&self, volume: VolumeId) -> io::Result<TlsStream<TcpStream>> {
        let stream = TcpStream::connect(&self.address).await?;
        pipeline::tune(&stream);
        let name = tls::server_name(volume).map_err(io::Error::other)?;
        tls::connector(volume).map_err(io::Error::other)?.connect(name, stream).await
    }

    fn explain(&self, error: &io::Error) -> Error {
        let address = &self.address;
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::AlertReceived(AlertDescription::AccessDenied)) => {
                Refusal::UnknownVolume.into()
            }
            Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
                Error::Unreachable(format!("the server at {address} speaks another version of the protocol"))
            }
            Some(_) => {
                Error::Unreachable(format!("{address} did not prove that it holds the volume: {error}"))
            }
            None => Error::Unreachable(format!("cannot reach the server at {address}: {error}")),
        }
    }
}

impl Server for RemoteServer {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move {
            let connected = tokio::time::timeout(CONNECT_TIME, self.connect(volume)).await;
            let stream = connected.unwrap_or_else(|late| Err(late.into())).map_err(|e| self.explain(&e))?;
            Ok(Arc::new(RemoteAgent::start(stream, &self.address)) as Arc<dyn Agent>)
        })
    }
}

/// Calls that await their answers, by number. `None` once the connection is lost.
type Awaiting = Mutex<Option<HashMap<u64, oneshot::Sender<Result<Reply>>>>>;

struct RemoteAgent {
    outbox: mpsc::Sender<Bytes>,
    awaiting: Arc<Awaiting>,
    next_number: AtomicU64,
    lost: Error,
}

impl RemoteAgent {
    fn start(stream: TlsStream<TcpStream>, address: &str) -> Self {
        let (outbox, queued) = mpsc::channel(QUEUED_CALLS);
        let awaiting = Arc::new(Mutex::new(Some(HashMap::new())));
        let answers = Arc::clone(&awaiting);
        tokio::spawn(async move {
            let (reader, writer) = tokio::io::split(stream);
            tokio::select! {
                _ = send_calls(writer, queued) => {}
                _ = deliver_answers(reader, &answers) => {}
            }
            *answers.lock() = None;
        });
        let lost = Error::Unreachable(format!("lost the connection to the server at {address}"));
        Self { outbox, awaiting, next_number: AtomicU64::new(0), lost }
    }

    async fn exchange(&self, number: u64, frame: Bytes) -> Option<Result<Reply>> {
        let room = self.outbox.reserve().await.ok()?;
        let (sender, answer) = oneshot::channel();
        self.awaiting.lock().as_mut()?.insert(number, sender);
        room.send(frame);
        answer.await.ok()
    }
}

impl Agent for RemoteAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            let number = self.next_number.fetch_add(1, Relaxed);
            let frame = frames::encode(&Call { number, caller: caller.clone(), request })
                .map_err(|cause| Error::invalid(cause.0))?;
            self.exchange(number, frame).await.unwrap_or_else(|| Err(self.lost.clone()))
        })
    }
}

async fn send_calls(
    mut writer: impl AsyncWrite + Unpin,
    mut queued: mpsc::Receiver<Bytes>,
) -> io::Result<()> {
    while let Some(frame) = queued.recv().await {
        writer.write_all(&frame).await?;
        if queued.is_empty() {
            writer.flush().await?;
        }
    }
    writer.shutdown().await
}

async fn deliver_answers(mut reader: impl AsyncRead + Unpin, awaiting: &Awaiting) -> io::Result<()> {
    let mut input = BytesMut::with_capacity(1 << 16);
    while reader.read_buf(&mut input).await? > 0 {
        while let Some(Answer { number, result }) = frames::decode(&mut input).map_err(io::Error::other)? {
            if let Some(caller) = awaiting.lock().as_mut().and_then(|calls| calls.remove(&number)) {
                // The caller may have given up.
                let _ = caller.send(result);
            }
        }
    }
    Ok(())
}
