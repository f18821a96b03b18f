//! What a mirror has promised its primary, and what it has been told.

use helixfs_wire::{FollowReply, Point, Timestamp};
use tokio::time::Instant;

use crate::limits;

/// None of it is stored. A mirror that was down may have been given up meanwhile, so it starts out of sync.
pub struct Standing {
    /// It does not take over before this.
    pub promised_until: Instant,
    pub is_in_sync: bool,
    /// When the copy last had all that the primary had. At the point in `aim`, that moves to the time there.
    pub current_at: Option<Timestamp>,
    aim: Option<(Point, Timestamp)>,
    pub fill: Option<Fill>,
}

/// The copy cannot go on from the log, and needs all records.
#[derive(Clone, Copy, Default)]
pub struct Fill {
    /// The primary has heard of it, and no longer takes the mirror to be in sync.
    pub may_start: bool,
    /// The disk has lacked room, so what the primary has removed since must not be fetched.
    pub is_full: bool,
    /// Every block is read, and fetched again if it is wrong.
    pub is_damaged: bool,
}

impl Default for Standing {
    /// It may have made a promise just before this start.
    fn default() -> Self {
        let promised_until = Instant::now() + limits::MIRROR_PROMISE;
        Self { promised_until, is_in_sync: false, current_at: None, aim: None, fill: None }
    }
}

impl Standing {
    /// The report was sent at `sent_at`, and `told_of_fill` or not.
    pub fn take_reply(&mut self, reply: &FollowReply, sent_at: Timestamp, told_of_fill: bool) {
        self.promised_until = Instant::now() + limits::MIRROR_PROMISE;
        self.is_in_sync = reply.is_in_sync.unwrap_or(self.is_in_sync);
        self.aim.get_or_insert((reply.point, sent_at));
        if let Some(fill) = &mut self.fill {
            fill.may_start |= told_of_fill && reply.is_in_sync == Some(false);
        }
    }

    pub fn note_applied(&mut self, has: Point) {
        if let Some((_, at)) = self.aim.take_if(|(aim, _)| aim.log <= has.log) {
            self.current_at = Some(at);
        }
    }
}
