//! Objects by name, wrapped on their way in and checked on their way out.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::Escaped;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use serde::Deserialize;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::envelope::{self, DamagedObject, Key};
use crate::limits;
use crate::location::Location;

const QUOTED_BYTES: usize = 400;
const SLOTS: u32 = limits::TRANSFERS_IN_FLIGHT as u32;

#[derive(Clone)]
pub struct Bucket {
    pub runtime: Handle,
    stores: Arc<Stores>,
    key: Option<Key>,
}

struct Stores {
    location: Location,
    /// For other requests, and for uploads. A folder is opened once it is there, which its disk may not be at first.
    opened: [OnceLock<Arc<dyn ObjectStore>>; 2],
    /// The least rate that uploads are expected to reach.
    upload_rate: AtomicU64,
    /// An upload takes all slots until the link has proved fast. Uploads that shared a slow one would all be late.
    upload_slots: Semaphore,
    is_fast: AtomicBool,
}

impl Stores {
    fn get(&self, is_for_uploads: bool) -> Result<&dyn ObjectStore> {
        let slot = &self.opened[usize::from(is_for_uploads)];
        let store = slot.get().cloned().map_or_else(|| self.location.open(is_for_uploads), Ok)?;
        Ok(&**slot.get_or_init(|| store))
    }

    /// `object_store` tries a request again unless its answer is cut short, which this makes up for.
    async fn retrying<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn() -> F,
    ) -> object_store::Result<T> {
        let end = Instant::now() + limits::RETRY_TIMEOUT;
        loop {
            match request().await {
                Err(error @ object_store::Error::Generic { .. })
                    if matches!(self.location, Location::S3 { .. })
                        && s3_error(&error.to_string()).is_none()
                        && Instant::now() < end =>
                {
                    tokio::time::sleep(limits::RETRY_PAUSE / 16).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Only its answer shows that an upload has progressed, as the kernel and proxies buffer megabytes of it. So one that
    /// is late is sent again with more time, which later ones get too.
    async fn upload(&self, path: &Path, object: PutPayload) -> Result<()> {
        let (store, bytes) = (self.get(true)?, object.content_length() as u64);
        if let Location::Folder(_) = self.location {
            return store.put(path, object).await.map(drop).map_err(explain);
        }
        let _slots =
            self.upload_slots.acquire_many(if self.is_fast.load(Relaxed) { 1 } else { SLOTS }).await?;
        let (mut timeouts, mut paused) = (0, Duration::ZERO);
        while timeouts < limits::UPLOAD_TIMEOUTS {
            let (rate, start) = (self.upload_rate.load(Relaxed), Instant::now());
            let transfer_time = Duration::from_secs(bytes / rate);
            match tokio::time::timeout(limits::SILENCE + transfer_time, store.put(path, object.clone())).await
            {
                Ok(Ok(_)) if start.elapsed() * SLOTS < transfer_time => {
                    self.is_fast.store(true, Relaxed);
                    self.upload_rate.store(limits::UPLOAD_RATE.min(2 * rate), Relaxed);
                    return Ok(());
                }
                // Only the pauses count, as one attempt on a slow link may take longer than all of them.
                Ok(Err(error)) if may_pass(&error) && paused < limits::RETRY_TIMEOUT => {
                    let pause = paused.clamp(limits::RETRY_PAUSE / 16, limits::RETRY_PAUSE);
                    paused += pause;
                    tokio::time::sleep(pause).await;
                }
                Ok(outcome) => return outcome.map(drop).map_err(explain),
                Err(_) => {
                    timeouts += 1;
                    self.is_fast.store(false, Relaxed);
                    self.upload_rate
                        .store((rate / 2).max(limits::UPLOAD_RATE >> limits::UPLOAD_TIMEOUTS), Relaxed);
                }
            }
        }
        Err(anyhow!("S3 does not finish taking an object"))
    }
}

pub struct Stored {
    pub name: String,
    pub bytes: u64,
    pub modified: SystemTime,
}

/// An upload or download that is under way. Dropping it cancels it.
pub struct Transfer<T>(Handle, JoinHandle<Result<T>>);

impl<T> Transfer<T> {
    pub fn is_done(&self) -> bool {
        self.1.is_finished()
    }

    pub fn wait(mut self) -> Result<T> {
        self.0.block_on(&mut self.1)?
    }
}

impl<T> Drop for Transfer<T> {
    fn drop(&mut self) {
        self.1.abort();
    }
}

/// This runtime outlasts the server's own, as a volume's threads use it until the volume is closed.
fn runtime() -> Result<Handle> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let build = || Builder::new_multi_thread().worker_threads(2).thread_name("objects").enable_all().build();
    let runtime = RUNTIME.get_or_init(build).as_ref().map_err(|error| anyhow!("{error}"))?;
    Ok(runtime.handle().clone())
}

impl Bucket {
    pub fn open(location: &Location, key: Option<Key>) -> Result<Self> {
        let stores = Stores {
            location: location.clone(),
            opened: Default::default(),
            upload_rate: limits::UPLOAD_RATE.into(),
            upload_slots: Semaphore::new(limits::TRANSFERS_IN_FLIGHT),
            is_fast: false.into(),
        };
        if let Location::S3 { .. } = location {
            stores.get(false)?;
        }
        Ok(Self { runtime: runtime()?, stores: stores.into(), key })
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// The transfer ends with the object's size. The object is stable by then, and is never visible in part.
    pub fn start_put(&self, name: String, content: Vec<u8>) -> Transfer<u64> {
        let Self { runtime, stores, key } = self.clone();
        let task = runtime.spawn(async move {
            let path = Path::from(&*name);
            let object = spawn_blocking(move || envelope::wrap(key.as_ref(), &name, &content)).await??;
            let bytes = object.len() as u64;
            stores.upload(&path, object.into()).await.map(|()| bytes)
        });
        Transfer(runtime, task)
    }

    pub fn start_get(&self, name: String) -> Transfer<Vec<u8>> {
        let Self { runtime, stores, key } = self.clone();
        let task = runtime.spawn(async move {
            let damaged = |problem| DamagedObject { name: name.clone(), problem };
            let (store, path) = (stores.get(false)?, &Path::from(&*name));
            let fetch = || async move {
                let answer = store.get(path).await?;
                if answer.meta.size > limits::OBJECT_BYTES {
                    Ok(None)
                } else {
                    answer.bytes().await.map(Some)
                }
            };
            let object = stores.retrying(fetch).await.map_err(|error| match error {
                object_store::Error::NotFound { .. } if !lacks_bucket(&error) => damaged("is missing").into(),
                error => explain(error),
            })?;
            let object = object.ok_or_else(|| damaged("is too large"))?;
            spawn_blocking(move || envelope::unwrap(key.as_ref(), &name, object.into())).await?
        });
        Transfer(runtime, task)
    }

    pub fn put(&self, name: &str, content: Vec<u8>) -> Result<u64> {
        self.start_put(name.into(), content).wait()
    }

    pub fn get(&self, name: &str) -> Result<Vec<u8>> {
        self.start_get(name.into()).wait()
    }

    /// All objects below a folder, in order.
    pub fn list(&self, folder: &str) -> Result<Vec<Stored>> {
        let store = self.stores.get(false)?;
        let listing = || async {
            let found = store.list(Some(&folder.into())).map_ok(|found| Stored {
                name: found.location.into(),
                bytes: found.size,
                modified: found.last_modified.into(),
            });
            found.try_collect().await
        };
        let mut found: Vec<Stored> = self.runtime.block_on(self.stores.retrying(listing)).map_err(explain)?;
        found.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(found)
    }

    /// An object that is gone already is no error.
    pub fn delete(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let paths = Vec::from_iter(names.into_iter().map(|name| Ok(Path::from(name))));
        self.runtime.block_on(async {
            let mut outcomes = self.stores.get(false)?.delete_stream(stream::iter(paths).boxed());
            while let Some(outcome) = outcomes.next().await {
                match outcome {
                    Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                    Err(error) => return Err(explain(error)),
                }
            }
            Ok(())
        })
    }
}

/// The body with which S3 refuses a request.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct S3Error {
    code: String,
    message: Option<String>,
}

/// `object_store` keeps the type that holds the body private, so the XML is taken from the error's text.
fn s3_error(text: &str) -> Option<S3Error> {
    quick_xml::de::from_str(&text[text.find("<Error>").or_else(|| text.find("<Error "))?..]).ok()
}

fn may_pass(error: &object_store::Error) -> bool {
    let codes = ["SlowDown", "ServiceUnavailable", "InternalError", "RequestTimeout"];
    matches!(error, object_store::Error::Generic { .. })
        && s3_error(&error.to_string()).is_none_or(|error| codes.contains(&&*error.code))
}

fn lacks_bucket(error: &object_store::Error) -> bool {
    s3_error(&error.to_string()).is_some_and(|error| error.code == "NoSuchBucket")
}

/// Gives S3's own words if it has answered, or else the deepest cause. The other causes only add the request.
fn explain(error: object_store::Error) -> anyhow::Error {
    let text = match s3_error(&error.to_string()) {
        Some(S3Error { code, message }) => format!("S3 answers {code}: {}", message.unwrap_or_default()),
        None => anyhow::Error::from(error).root_cause().to_string(),
    };
    anyhow!("{}", Escaped(&text.as_bytes()[..text.len().min(QUOTED_BYTES)]))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_error_of_s3_is_found_inside_other_text() {
        let body = "<Error><Code>Denied</Code><Message>a &amp; b</Message><Key>k</Key></Error>";
        for text in [format!("403: <?xml version=\"1.0\"?>\n{body}"), format!("<Errors>{body}</Errors> (a)")]
        {
            let error = super::s3_error(&text).unwrap();
            assert_eq!((&*error.code, error.message.as_deref()), ("Denied", Some("a & b")));
        }
        assert!(super::s3_error("502: <html>Bad Gateway</html>").is_none());
    }
}
