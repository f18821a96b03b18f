//! The calls of etcd's JSON API that a catalog needs. Its gRPC API would take `protoc` to build.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use data_encoding::BASE64;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use helixfs_wire::Escaped;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::file::{CatalogFile, Credentials};
use super::http::{Answer, Target};

const CALL_TIME: Duration = Duration::from_secs(5);
/// How long one member of etcd has to answer before the next is tried too.
const HEAD_START: Duration = Duration::from_secs(1);
const PAGE: usize = 64;
const QUOTED_BYTES: usize = 300;

/// A cluster. Calls go to the same member for as long as it answers promptly.
pub struct Etcd {
    settings: Arc<CatalogFile>,
    /// The index of the member that answered last, with its login.
    latest: Mutex<Option<(usize, Target)>>,
}

/// The first message of an answer, the rest of it, and which member gave it.
type Answered = (Value, Answer, usize);

#[derive(Clone, Copy)]
pub struct Lease {
    id: i64,
    /// This machine's address on the way to etcd.
    pub own_address: IpAddr,
}

/// What a key under the prefix holds now, if anything.
pub struct Pair {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

pub struct Page {
    pub pairs: Vec<Pair>,
    pub revision: i64,
    pub has_more: bool,
}

pub struct Watch {
    answer: Answer,
    pub member: usize,
}

impl Etcd {
    /// Returns `None` if the catalog has no etcd.
    pub fn new(settings: &Arc<CatalogFile>) -> Option<Self> {
        (!settings.etcd.is_empty()).then(|| Self { settings: Arc::clone(settings), latest: Mutex::default() })
    }

    pub async fn grant(&self, life: Duration) -> Result<Lease> {
        let (reply, answer, _) = self.call("/v3/lease/grant", json!({"TTL": life.as_secs()})).await?;
        Ok(Lease { id: number(&reply["ID"]), own_address: answer.own_address()? })
    }

    /// Says whether the lease was still there.
    pub async fn renew(&self, lease: Lease) -> Result<bool> {
        let (reply, ..) = self.call("/v3/lease/keepalive", json!({"ID": lease.id.to_string()})).await?;
        Ok(number(&reply["result"]["TTL"]) > 0)
    }

    pub async fn put(&self, name: &str, value: &[u8], lease: Lease) -> Result<()> {
        let request =
            json!({"key": self.key(name), "value": BASE64.encode(value), "lease": lease.id.to_string()});
        self.call("/v3/kv/put", request).await.map(drop)
    }

    pub async fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let (reply, ..) = self.call("/v3/kv/range", json!({"key": self.key(name)})).await?;
        each(&reply["kvs"]).next().map_or(Ok(None), |stored| Ok(pair(stored, true)?.value))
    }

    /// A value outside the list of servers, and the revision that stored it. That is 0 if there is none.
    pub async fn get_shared(&self, name: &str) -> Result<(Option<Vec<u8>>, i64)> {
        let (reply, ..) = self.call("/v3/kv/range", json!({"key": self.shared_key(name)})).await?;
        let Some(stored) = each(&reply["kvs"]).next() else { return Ok((None, 0)) };
        Ok((pair(stored, true)?.value, number(&stored["mod_revision"])))
    }

    /// Stores such a value, and returns true, unless another has been stored since `revision`.
    pub async fn replace_shared(&self, name: &str, revision: i64, value: &[u8]) -> Result<bool> {
        let (key, value) = (self.shared_key(name), BASE64.encode(value));
        let request = json!({
            "compare": [{"key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string()}],
            "success": [{"request_put": {"key": key, "value": value}}],
        });
        Ok(self.call("/v3/kv/txn", request).await?.0["succeeded"] == true)
    }

    fn shared_key(&self, name: &str) -> String {
        BASE64.encode(format!("{}/{name}", self.settings.root()).as_bytes())
    }

    /// Lists the first page of servers, or the page after `earlier`, at the same revision.
    pub async fn list(&self, earlier: Option<&Page>) -> Result<Page> {
        let last = earlier.and_then(|page| page.pairs.last());
        let key = last.map_or(self.key(""), |last| BASE64.encode(&[&last.key[..], b"\0"].concat()));
        let pinned = earlier.map(|page| page.revision);
        let request = json!({"key": key, "range_end": self.end(), "limit": PAGE, "revision": pinned.unwrap_or(0).to_string()});
        let (reply, ..) = self.call("/v3/kv/range", request).await?;
        let pairs: Vec<_> = each(&reply["kvs"]).map(|stored| pair(stored, true)).collect::<Result<_>>()?;
        let revision = pinned.unwrap_or(number(&reply["header"]["revision"]));
        Ok(Page { has_more: reply["more"] == true && !pairs.is_empty(), pairs, revision })
    }

    pub async fn watch(&self, after: i64) -> Result<Watch> {
        let start = after.saturating_add(1).to_string();
        let request = json!({"create_request": {"key": self.key(""), "range_end": self.end(), "start_revision": start}});
        let (_, answer, member) = self.call("/v3/watch", request).await?;
        Ok(Watch { answer, member })
    }

    /// A member that has hung, or is cut off from the others, fails a read but leaves a watch silent.
    pub async fn is_healthy(&self, member: usize) -> bool {
        let read = self.call("/v3/kv/range", json!({"key": self.key("")})).await;
        read.is_ok_and(|(.., answered_by)| answered_by == member)
    }

    fn key(&self, name: &str) -> String {
        BASE64.encode((self.settings.prefix() + name).as_bytes())
    }

    /// The first key after all that have the prefix, since `0` follows `/`.
    fn end(&self) -> String {
        BASE64.encode(format!("{}/servers0", self.settings.root()).as_bytes())
    }

    /// The others are tried as soon as one member fails or is slow, so a call may be made more than once.
    async fn call(&self, path: &str, request: Value) -> Result<Answered> {
        let (latest, urls) = (self.latest.lock().clone(), &self.settings.etcd);
        let next = latest.as_ref().map_or(0, |(index, _)| index + 1);
        let logged_in = latest.map(|(index, target)| (index, Some(target)));
        let mut untried =
            logged_in.into_iter().chain((0..urls.len()).map(|step| ((next + step) % urls.len(), None)));
        let (mut attempts, mut failures) = (FuturesUnordered::new(), BTreeMap::new());
        loop {
            attempts.extend(untried.next().map(|(index, target)| {
                self.attempt(index, target, path, &request).map(move |outcome| (index, outcome))
            }));
            match timeout(HEAD_START, attempts.next()).await {
                Ok(Some((index, Ok((target, reply, answer))))) => {
                    *self.latest.lock() = Some((index, target));
                    return Ok((reply, answer, index));
                }
                Ok(Some((index, Err(error)))) => {
                    drop(failures.insert(index, format!("{}: {error:#}", urls[index])))
                }
                Ok(None) => bail!(Vec::from_iter(failures.into_values()).join("; ")),
                Err(_slow) => {}
            }
        }
    }

    async fn attempt(
        &self,
        index: usize,
        logged_in: Option<Target>,
        path: &str,
        request: &Value,
    ) -> Result<(Target, Value, Answer)> {
        let target = match logged_in {
            Some(target) => target,
            None => {
                let Credentials { tls, user } = self.settings.credentials()?;
                let mut target = Target::new(self.settings.etcd[index].clone(), tls)?;
                target.authorization = log_in(&target, user).await?;
                target
            }
        };
        let is_refusal = |error: &anyhow::Error| {
            ["user name is empty", "permission denied"].iter().any(|words| error.to_string().ends_with(words))
        };
        match ask(&target, path, request).await {
            Err(error) if target.authorization.is_none() && is_refusal(&error) => {
                bail!("it wants a login; set `user` and `password_file` in the catalog file")
            }
            answered => answered.map(|(reply, answer)| (target, reply, answer)),
        }
    }
}

impl Watch {
    pub async fn next(&mut self) -> Result<Vec<Pair>> {
        let message = message(&mut self.answer).await?;
        each(&message["result"]["events"])
            .map(|event| pair(&event["kv"], event["type"] != "DELETE"))
            .collect()
    }
}

/// Like etcd's own clients, it goes on without a token while authentication is off.
async fn log_in(target: &Target, user: Option<(String, String)>) -> Result<Option<String>> {
    let Some((name, password)) = user else { return Ok(None) };
    match ask(target, "/v3/auth/authenticate", &json!({"name": name, "password": password})).await {
        Ok((reply, _)) => Ok(reply["token"].as_str().map(str::to_owned)),
        Err(error) if error.to_string().contains("authentication is not enabled") => Ok(None),
        Err(error) => Err(error),
    }
}

async fn ask(target: &Target, path: &str, request: &Value) -> Result<(Value, Answer)> {
    let exchange = async {
        let mut answer = target.post(path, request).await?;
        Ok((message(&mut answer).await?, answer))
    };
    timeout(CALL_TIME, exchange).await.ok().context("it does not answer")?
}

async fn message(answer: &mut Answer) -> Result<Value> {
    let quoted = |text: &[u8]| Escaped(text[..text.len().min(QUOTED_BYTES)].trim_ascii()).to_string();
    let (line, status) = (answer.line().await?, answer.response.status());
    let message: Value = serde_json::from_slice(&line).unwrap_or_default();
    let result = &message["result"];
    let errors = [&message["message"], &message["error"]["message"], &result["cancel_reason"]];
    if let Some(error) = errors.into_iter().find_map(Value::as_str) {
        bail!(quoted(error.as_bytes()));
    }
    ensure!(result["canceled"] != true, "it has ended the watch");
    let is_from_etcd = message["header"].is_object() || result["header"].is_object();
    ensure!(status.is_success() && is_from_etcd, "its JSON API answers {status}: {}", quoted(&line));
    Ok(message)
}

/// etcd sends numbers as text, and leaves out those that are zero.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn pair(stored: &Value, exists: bool) -> Result<Pair> {
    let bytes = |field: &str| BASE64.decode(stored[field].as_str().unwrap_or_default().as_bytes());
    Ok(Pair { key: bytes("key")?, value: exists.then(|| bytes("value")).transpose()? })
}
