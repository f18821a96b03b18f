//! The segments that must stay although nothing in the volume uses them, as a backup or a mirror still reads them.

use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::format::SegmentId;

#[derive(Default)]
pub struct RetentionPins(Mutex<Vec<Weak<RetentionPin>>>);

/// Keeps a range of segments until it is dropped or broken.
pub struct RetentionPin(Mutex<Option<RangeInclusive<SegmentId>>>);

impl RetentionPins {
    pub fn add(&self, segments: RangeInclusive<SegmentId>) -> Arc<RetentionPin> {
        let (pin, mut all) = (Arc::new(RetentionPin(Mutex::new(Some(segments)))), self.0.lock());
        all.retain(|pin| pin.strong_count() > 0);
        all.push(Arc::downgrade(&pin));
        pin
    }

    pub fn includes(&self, segment: SegmentId) -> bool {
        let includes =
            |pin: Arc<RetentionPin>| pin.0.lock().as_ref().is_some_and(|pinned| pinned.contains(&segment));
        self.0.lock().iter().filter_map(Weak::upgrade).any(includes)
    }

    /// Breaks every pin. On a full disk, users' writes come before backups and mirrors.
    pub fn break_all(&self) {
        self.0.lock().drain(..).filter_map(|pin| pin.upgrade()).for_each(|pin| *pin.0.lock() = None);
    }
}

impl RetentionPin {
    pub fn end_at(&self, last: SegmentId) {
        self.0.lock().iter_mut().for_each(|pinned| *pinned = *pinned.start()..=last);
    }

    pub fn is_broken(&self) -> bool {
        self.0.lock().is_none()
    }
}
