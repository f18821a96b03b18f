//! Objects by name, wrapped on their way in and checked on their way out.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use anyhow::{Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::Escaped;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::{Handle, Runtime};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::envelope::{self, Harmed, Key};
use crate::limits;
use crate::location::Location;

const QUOTED_BYTES: usize = 400;

#[derive(Clone)]
pub struct Bucket {
    pub runtime: Handle,
    store: Arc<dyn ObjectStore>,
    key: Option<Key>,
}

pub struct Stored {
    pub name: String,
    pub bytes: u64,
    pub modified: SystemTime,
}

/// One that is under way. Dropping it gives it up.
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

/// It outlasts the server's own, as a volume's threads use it until the volume is closed.
fn runtime() -> Result<Handle> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let build = || {
        tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name("objects")
            .enable_all()
            .build()
    };
    RUNTIME
        .get_or_init(build)
        .as_ref()
        .map(|runtime| runtime.handle().clone())
        .map_err(|error| anyhow!("{error}"))
}

impl Bucket {
    pub fn open(location: &Location, key: Option<Key>) -> Result<Self> {
        Ok(Self { runtime: runtime()?, store: location.open()?, key })
    }

    /// It gives the size of the object. That is stable by then, and was never there in part.
    pub fn start_put(&self, name: String, content: Vec<u8>) -> Transfer<u64> {
        let Self { runtime, store, key } = self.clone();
        let task = runtime.spawn(async move {
            let path = Path::from(&*name);
            let object = spawn_blocking(move || envelope::wrap(key.as_ref(), &name, &content)).await??;
            let bytes = object.len() as u64;
            store.put(&path, object.into()).await.map(|_| bytes).map_err(explain)
        });
        Transfer(runtime, task)
    }

    pub fn start_get(&self, name: String) -> Transfer<Vec<u8>> {
        let Self { runtime, store, key } = self.clone();
        let task = runtime.spawn(async move {
            let harmed = |problem| Harmed { name: name.clone(), problem };
            let answer = store.get(&Path::from(&*name)).await.map_err(|error| match error {
                object_store::Error::NotFound { .. } if !lacks_bucket(&error) => harmed("is missing").into(),
                error => explain(error),
            })?;
            ensure!(answer.meta.size <= limits::OBJECT_BYTES, harmed("is too large"));
            let object = answer.bytes().await.map_err(explain)?;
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

    /// All below a folder, in order.
    pub fn list(&self, folder: &str) -> Result<Vec<Stored>> {
        let listing = async {
            let found = self.store.list(Some(&folder.into())).map_ok(|found| Stored {
                name: found.location.into(),
                bytes: found.size,
                modified: found.last_modified.into(),
            });
            found.try_collect().await
        };
        let mut found: Vec<Stored> = self.runtime.block_on(listing).map_err(explain)?;
        found.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(found)
    }

    /// One that is gone already is no error.
    pub fn delete(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let paths = Vec::from_iter(names.into_iter().map(|name| Ok(Path::from(name))));
        self.runtime.block_on(async {
            let mut outcomes = self.store.delete_stream(stream::iter(paths).boxed());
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

fn lacks_bucket(error: &object_store::Error) -> bool {
    error.to_string().contains("NoSuchBucket")
}

/// S3's own words if it has answered, or else the deepest cause. The rest repeats them, with the request.
fn explain(error: object_store::Error) -> anyhow::Error {
    let whole = error.to_string();
    let field = |tag: &str| Some(whole.split_once(&format!("<{tag}>"))?.1.split_once('<')?.0);
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
    let text = match (field("Code"), field("Message")) {
        (Some(code), message) => format!("S3 answers {code}: {}", message.unwrap_or_default()),
        _ => cause.map_or(whole.clone(), ToString::to_string),
    };
    anyhow!("{}", Escaped(&text.as_bytes()[..text.len().min(QUOTED_BYTES)]))
}
