//! The segments that must stay although nothing in the volume uses them, as a backup or a mirror still reads them.

use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::format::SegmentId;

#[derive(Default)]
pub struct RetentionPins(Mutex<Vec<Weak<RetentionPin>>>);

/// It holds until it is dropped, or broken.
pub struct RetentionPin(Mutex<Option<RangeInclusive<SegmentId>>>);

impl RetentionPins {
    pub fn add(&self, segments: RangeInclusive<SegmentId>) -> Arc<RetentionPin> {
        let (keep, mut all) = (Arc::new(RetentionPin(Mutex::new(Some(segments)))), self.0.lock());
        all.retain(|keep| keep.strong_count() > 0);
        all.push(Arc::downgrade(&keep));
        keep
    }

    pub fn includes(&self, segment: SegmentId) -> bool {
        let includes =
            |keep: Arc<RetentionPin>| keep.0.lock().as_ref().is_some_and(|kept| kept.contains(&segment));
        self.0.lock().iter().filter_map(Weak::upgrade).any(includes)
    }

    /// The disk is full, and users come first.
    pub fn break_all(&self) {
        self.0.lock().drain(..).filter_map(|keep| keep.upgrade()).for_each(|keep| *keep.0.lock() = None);
    }
}

impl RetentionPin {
    pub fn end_at(&self, last: SegmentId) {
        self.0.lock().iter_mut().for_each(|kept| *kept = *kept.start()..=last);
    }

    pub fn is_broken(&self) -> bool {
        self.0.lock().is_none()
    }
}
