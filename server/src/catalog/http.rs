//! One POST on a connection of its own, whose answer is JSON: one value, or a value on each line.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use hyper_util::client::legacy::connect::HttpInfo;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE};
use reqwest::{Client, Response, redirect, retry};
use rustls::ClientConfig;

const CONNECT_TIME: Duration = Duration::from_secs(2);
const LINE_BYTES: usize = 32 << 20;

#[derive(Clone)]
pub struct Target {
    client: Client,
    url: String,
    pub authorization: Option<String>,
}

pub struct Answer {
    pub response: Response,
    unread: Vec<u8>,
}

impl Target {
    pub fn new(url: String, tls: ClientConfig) -> Result<Self> {
        // A password must reach no other machine than the one that the catalog names.
        let direct = Client::builder().no_proxy().redirect(redirect::Policy::none());
        let builder = direct.retry(retry::never()).pool_max_idle_per_host(0).connect_timeout(CONNECT_TIME);
        Ok(Self { client: builder.tls_backend_preconfigured(tls).build()?, url, authorization: None })
    }

    pub async fn post(&self, path: &str, body: &serde_json::Value) -> Result<Answer> {
        let mut request = self.client.post(self.url.clone() + path).header(CONTENT_TYPE, "application/json");
        if let Some(token) = &self.authorization {
            request = request.header(AUTHORIZATION, token);
        }
        let response = request.body(body.to_string()).send().await.map_err(root_cause)?;
        Ok(Answer { response, unread: Vec::new() })
    }
}

/// The layers above the cause only repeat the URL, which the caller names.
fn root_cause(error: reqwest::Error) -> Error {
    match error.is_timeout() {
        true => anyhow!("it does not answer"),
        false => anyhow!("{}", Error::from(error).root_cause()),
    }
}

impl Answer {
    /// This machine's address on the way to the target.
    pub fn own_address(&self) -> Result<IpAddr> {
        let connection = self.response.extensions().get::<HttpInfo>();
        Ok(connection.context("the connection to it has no local address")?.local_addr().ip())
    }

    /// The last line needs no newline.
    pub async fn line(&mut self) -> Result<Vec<u8>> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(self.unread.drain(..=searched + end).collect());
            }
            searched = self.unread.len();
            ensure!(searched <= LINE_BYTES, "its answer is too large");
            let Some(chunk) = self.response.chunk().await.map_err(root_cause)? else {
                ensure!(searched > 0, "it has ended its answer");
                return Ok(std::mem::take(&mut self.unread));
            };
            self.unread.extend_from_slice(&chunk);
        }
    }
}
