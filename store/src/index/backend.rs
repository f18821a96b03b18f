//! The storage beneath redb. After one error from its storage, redb refuses even reads until it is opened again. So
//! failed writes are hidden from redb, and wait in a backlog.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use helixfs_wire::{Error, Result};
use parking_lot::Mutex;
use redb::BackendError;

use super::pages::Pages;
use crate::disk::is_full;
use crate::format::pages::PAGE;

#[derive(Clone, Debug)]
pub struct Backend {
    pub pages: Arc<Pages>,
    pub written_bytes: Arc<AtomicUsize>,
    backlog: Arc<Mutex<Backlog>>,
}

/// The steps that the disk has not taken, in order. No checkpoint starts while there are any, which bounds them.
#[derive(Debug, Default)]
struct Backlog {
    steps: VecDeque<Step>,
    pages: HashMap<u64, Arc<[u8]>>,
    count: Option<u64>,
    /// Any failure but a full disk. Nothing is tried again after it.
    failure: Option<Error>,
}

#[derive(Clone, Debug)]
enum Step {
    Head(Arc<[u8]>),
    Page(u64, Arc<[u8]>),
    Count(u64),
    Sums,
    Sync,
}

impl Backend {
    pub fn new(pages: Arc<Pages>) -> Self {
        Self { pages, written_bytes: Arc::default(), backlog: Arc::default() }
    }

    /// Returns once all that redb has written and synced so far really has been.
    pub fn catch_up(&self) -> Result<()> {
        loop {
            let step = match &mut *self.backlog.lock() {
                Backlog { failure: Some(failure), .. } => return Err(failure.clone()),
                Backlog { steps, .. } if !steps.is_empty() => steps[0].clone(),
                drained => {
                    *drained = Backlog::default();
                    return Ok(());
                }
            };
            self.attempt(&step)?;
            self.backlog.lock().steps.pop_front();
        }
    }

    fn attempt(&self, step: &Step) -> Result<()> {
        let outcome = match step {
            Step::Head(bytes) => self.pages.set_head(bytes),
            Step::Page(page, bytes) => self.pages.write(*page, bytes),
            Step::Count(count) => self.pages.set_count(*count),
            Step::Sums => self.pages.write_sums(),
            Step::Sync => self.pages.sync(),
        };
        outcome.map_err(|error| match step {
            Step::Head(_) | Step::Page(..) | Step::Count(_) | Step::Sums if is_full(&error) => Error::NoSpace,
            _ => self.backlog.lock().failure.insert(Error::Disk(error.to_string())).clone(),
        })
    }

    fn take(&self, step: Step) {
        let is_next = self.backlog.lock().steps.is_empty();
        let is_done = is_next && self.attempt(&step).is_ok();
        let mut backlog = self.backlog.lock();
        match (&step, is_done) {
            (Step::Page(page, _), true) => drop(backlog.pages.remove(page)),
            (Step::Page(page, bytes), false) => drop(backlog.pages.insert(*page, Arc::clone(bytes))),
            (Step::Count(count), _) => backlog.count = (!is_done).then_some(*count),
            _ => {}
        }
        backlog.steps.extend((!is_done).then_some(step));
    }
}

fn first_page(offset: u64, length: usize) -> io::Result<u64> {
    let is_whole = offset.is_multiple_of(PAGE as u64) && length.is_multiple_of(PAGE);
    if is_whole { Ok(offset / PAGE as u64) } else { Err(ErrorKind::InvalidInput.into()) }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        let waiting = self.backlog.lock().count;
        Ok(waiting.map_or_else(|| self.pages.count(), Ok)? * PAGE as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset == 0 {
            let head = self.pages.head().filter(|head| out.len() <= head.len());
            out.copy_from_slice(&head.ok_or(io::Error::from(ErrorKind::InvalidData))?[..out.len()]);
            return Ok(());
        }
        for (page, into) in (first_page(offset, out.len())?..).zip(out.chunks_mut(PAGE)) {
            let waiting = self.backlog.lock().pages.get(&page).cloned();
            match waiting {
                Some(bytes) => into.copy_from_slice(&bytes),
                None if self.pages.read(page, into) => {}
                // Fails this one use of redb, and prints nothing.
                None => std::panic::resume_unwind(Box::new(())),
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.take(Step::Count(first_page(length, 0)?));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        [Step::Sums, Step::Sync].into_iter().for_each(|step| self.take(step));
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset == 0 {
            self.take(Step::Head(data.into()));
        } else {
            self.written_bytes.fetch_add(data.len(), Relaxed);
            let pages = (first_page(offset, data.len())?..).zip(data.chunks(PAGE));
            pages.for_each(|(page, bytes)| self.take(Step::Page(page, bytes.into())));
        }
        Ok(())
    }
}
