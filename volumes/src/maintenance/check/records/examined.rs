//! The outcome of examining a volume's records.

use helixfs_store::format::{Timeline, Tree};
use helixfs_store::index::{Index, Records};
use helixfs_wire::Finding;

use crate::fs::directories::locations::Subject;

pub struct Examined {
    /// Its overlay holds the repair.
    pub image: Records,
    pub(super) original: Records,
    pub(super) timeline: Timeline,
    pub(super) notes: Vec<Note>,
}

/// What a problem is with, what it is, and what the repair does about it.
pub type Note = (Option<Subject>, String, Option<String>);

impl Examined {
    pub fn is_sound(&self) -> bool {
        self.notes.is_empty()
    }

    /// As things are once the repair has been made, or else as they are now.
    pub fn findings(&self, is_repaired: bool) -> Vec<Finding> {
        let records = if is_repaired { &self.image } else { &self.original };
        let index = Index::with_timeline(records, self.timeline, Tree::Live);
        let findings = self.notes.iter().map(|(subject, problem, remedy)| Finding {
            site: subject.as_ref().map(|subject| subject.locate(&index)).unwrap_or_default(),
            problem: problem.clone(),
            remedy: remedy.clone().filter(|_| is_repaired),
        });
        findings.collect()
    }
}
