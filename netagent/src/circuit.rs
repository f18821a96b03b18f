//! Moves bytes between a TCP connection and a stream of the link.

use std::pin::pin;

use futures_util::future::{Either, select};
use quinn::{RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::limits;

/// Returns once both directions have ended, or soon after one has.
pub async fn splice(mut socket: TcpStream, send: SendStream, receive: RecvStream) {
    let (reader, writer) = socket.split();
    let (outward, inward) = (pin!(pass_on(reader, send)), pin!(pass_on(receive, writer)));
    let other = match select(outward, inward).await {
        Either::Left(((), other)) => Either::Left(other),
        Either::Right(((), other)) => Either::Right(other),
    };
    let _ = timeout(limits::LINGER, other).await;
}

/// A failure needs no word of its own, as TLS tells the two ends that their connection was cut.
async fn pass_on(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let mut piece = vec![0; limits::PIECE];
    while let Ok(count @ 1..) = from.read(&mut piece).await {
        if !matches!(timeout(limits::STALL, to.write_all(&piece[..count])).await, Ok(Ok(()))) {
            break;
        }
    }
    let _ = to.shutdown().await;
}
