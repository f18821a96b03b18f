//! One POST on a connection of its own, whose answer is JSON: one value, or a value on each line.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use helixfs_net::pipeline;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const CONNECT_TIME: Duration = Duration::from_secs(2);
const LINE_BYTES: usize = 32 << 20;

pub struct Target {
    pub address: String,
    pub tls: Option<Arc<ClientConfig>>,
    pub authorization: Option<String>,
}

pub struct Answer {
    pub status: StatusCode,
    /// This machine's address on the way to the target.
    pub own_address: IpAddr,
    body: Incoming,
    unread: Vec<u8>,
}

impl Target {
    pub async fn post(&self, path: &str, body: &serde_json::Value) -> Result<Answer> {
        let mut request =
            Request::post(path).header(HOST, &self.address).header(CONTENT_TYPE, "application/json");
        if let Some(token) = &self.authorization {
            request = request.header(AUTHORIZATION, token);
        }
        let request = request.body(Full::from(body.to_string()))?;
        let stream = tokio::time::timeout(CONNECT_TIME, TcpStream::connect(&self.address)).await;
        let stream = stream.ok().context("it does not answer")??;
        pipeline::tune(&stream);
        let own_address = stream.local_addr()?.ip();
        let response = match &self.tls {
            None => exchange(stream, request).await?,
            Some(config) => {
                let host =
                    self.address.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']));
                let name = ServerName::try_from(host.to_owned())?;
                exchange(TlsConnector::from(Arc::clone(config)).connect(name, stream).await?, request).await?
            }
        };
        Ok(Answer { status: response.status(), own_address, body: response.into_body(), unread: Vec::new() })
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    // It ends when the response is dropped, and its errors show there.
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

impl Answer {
    /// The last needs no newline.
    pub async fn line(&mut self) -> Result<Vec<u8>> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(self.unread.drain(..=searched + end).collect());
            }
            searched = self.unread.len();
            ensure!(searched <= LINE_BYTES, "its answer is too large");
            let Some(frame) = self.body.frame().await else {
                ensure!(searched > 0, "it has ended its answer");
                return Ok(std::mem::take(&mut self.unread));
            };
            self.unread.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
    }
}
