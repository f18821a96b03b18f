//! A task for each of some things, for as long as that is there.

use std::sync::Arc;

use tokio::task::{AbortHandle, JoinSet};

/// Dropping it ends all of the tasks.
pub struct Tasks<T> {
    all: JoinSet<()>,
    running: Vec<(Arc<T>, AbortHandle)>,
}

impl<T> Default for Tasks<T> {
    fn default() -> Self {
        Self { all: JoinSet::new(), running: Vec::new() }
    }
}

impl<T> Tasks<T> {
    pub fn keep<F>(&mut self, mut wanted: Vec<Arc<T>>, start: impl Fn(Arc<T>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut is_gone = |own: &Arc<T>| wanted.extract_if(.., |it| Arc::ptr_eq(it, own)).count() == 0;
        self.running.extract_if(.., |(own, _)| is_gone(own)).for_each(|(_, task)| task.abort());
        self.running.extend(wanted.into_iter().map(|new| (Arc::clone(&new), self.all.spawn(start(new)))));
        while self.all.try_join_next().is_some() {}
    }
}
