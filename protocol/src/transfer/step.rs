//! What is to be done about one path.

use helixfs_wire::op::{Desired, DesiredBody, TreeEntry};
use helixfs_wire::{DifferenceKind, TreePath};

use super::sides::Draft;

pub struct Step {
    pub path: TreePath,
    pub action: Action,
    /// What to report, if anything.
    pub change: Option<DifferenceKind>,
    pub source: Option<Box<TreeEntry>>,
    pub old: Option<Box<TreeEntry>>,
    /// Set while the body of a file has yet to be found.
    pub content: Option<Content>,
    pub draft: Option<Draft>,
}

pub enum Action {
    Nothing,
    Remove,
    Ensure(Box<Desired>),
}

#[derive(Clone, Copy)]
pub struct Content {
    /// Only their bytes can tell whether the files differ. If they do not, this is what else does.
    pub if_same: Option<Likeness>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    Equal,
    OtherTime,
    OtherAttributes,
}

impl Step {
    pub fn new(path: TreePath, action: Action, change: Option<DifferenceKind>) -> Self {
        Self { path, action, change, source: None, old: None, content: None, draft: None }
    }

    /// Its body is as it should be.
    pub fn keep_body(&mut self, likeness: Likeness) {
        (self.content, self.change) =
            (None, (likeness == Likeness::OtherAttributes).then_some(DifferenceKind::Modified));
        if likeness == Likeness::Equal {
            self.action = Action::Nothing;
        }
    }

    pub fn set_body(&mut self, body: DesiredBody) {
        if let Action::Ensure(desired) = &mut self.action {
            desired.body = body;
        }
    }
}
