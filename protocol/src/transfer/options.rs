//! What the caller of a transfer chooses, and what follows from its two sides.

use helixfs_wire::TreePath;
use helixfs_wire::op::{ALL_LEVELS, WalkOptions};
use ignore::gitignore::Gitignore;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    /// What is in the way and of another kind is an error. A local target keeps its extended attributes, and nobody gains
    /// access to it.
    #[default]
    Copy,
    /// Each path of the source comes out equal.
    Sync,
    /// Only says what differs, and follows no link.
    Compare,
}

#[derive(Clone, Default)]
pub struct Options {
    pub purpose: Purpose,
    /// Removes from the target what the source lacks.
    pub deletes: bool,
    /// Does nothing but that.
    pub only_deletes: bool,
    /// An entry that cannot be read or is in the way fails the transfer only once the others have been copied.
    pub goes_on: bool,
    /// Takes files of the same size and time to be equal, without reading them.
    pub trusts_times: bool,
    /// Also keeps the set-id bits.
    pub keeps_owners: bool,
    pub is_dry_run: bool,
    /// A target folder that is there keeps its own attributes.
    pub is_of_contents: bool,
    /// The target is known not to be there, which saves looking.
    pub is_new: bool,
    /// It is to or from an instance's version: there are no hard links or extended attributes, and nothing is synced.
    pub is_for_instance: bool,
    /// A link in the target gives way, and nothing beyond it changes.
    pub follows_no_links: bool,
    /// What these match is neither copied nor removed.
    pub excludes: Option<Gitignore>,
}

impl Options {
    /// For the source's walk. Content is worth sending along unless the target may have it.
    pub fn source_walk(&self, with_content: bool) -> WalkOptions {
        WalkOptions { is_isolated: true, with_content: with_content && !self.is_dry_run, ..self.walk() }
    }

    pub(super) fn walk(&self) -> WalkOptions {
        let (crosses_links, with_xattrs) =
            (self.purpose != Purpose::Compare && !self.follows_no_links, !self.is_for_instance);
        WalkOptions {
            parts: vec![(TreePath::default(), ALL_LEVELS)],
            crosses_links,
            with_xattrs,
            ..WalkOptions::default()
        }
    }
}

/// What the planner must know of the two sides.
#[derive(Clone, Copy, Default)]
pub struct Ends {
    pub is_from_local: bool,
    pub is_to_local: bool,
    /// The source is a pipe, and has no mode or time of its own.
    pub is_from_stream: bool,
    pub is_in_one_volume: bool,
    /// The steps are taken later, when the target may be different, so none can be left out.
    pub is_deferred: bool,
}
