//! Merges the walks of a source and a target into the steps that make the target like the source.

use std::collections::{HashMap, HashSet, VecDeque};

use helixfs_wire::op::{DesiredBody, Detail, TreeEntry};
use helixfs_wire::{DifferenceKind, Error, Kind, Seek, Settings, TreePath};

use super::attributes::desired;
use super::local::{self, path_of};
use super::options::{Ends, Options, Purpose};
use super::report::{Context, Event, Failures, Result, fail, kind_name};
use super::sides::Walk;
use super::step::{Action, Content, Likeness, Step};

/// A walk, and its next entry.
struct Cursor {
    walk: Walk,
    from: Seek,
    next: Option<Box<TreeEntry>>,
}

impl Cursor {
    async fn fill(&mut self) -> Result<()> {
        if self.next.as_ref().is_none_or(|entry| self.from.has_passed(&entry.path)) {
            self.next = self.walk.next(&self.from).await?.map(Box::new);
        }
        Ok(())
    }

    fn skip_to(&mut self, from: Seek) {
        self.from = from.max(std::mem::take(&mut self.from));
    }
}

/// A folder that the walks are in, and the step that follows its contents.
struct Folder {
    last: Step,
    likeness: Likeness,
    /// Something in it is changed, which moves its time.
    is_touched: bool,
    /// By how many entries the source has more than the target, of those that have not been met.
    unexplained: i128,
}

/// The first name of a source file that has several.
struct FirstName {
    path: TreePath,
    old: Option<FileId>,
    is_unchanged: bool,
    names_left: u32,
}

type FileId = (u64, u64);

fn id_of(entry: &TreeEntry) -> FileId {
    (entry.attributes.filesystem, entry.attributes.inode)
}

pub struct Planner<'a> {
    options: &'a Options,
    ends: Ends,
    failures: &'a Failures<'a>,
    source: Cursor,
    target: Cursor,
    folders: Vec<Folder>,
    ready: VecDeque<Step>,
    first_names: HashMap<FileId, FirstName>,
    /// The target's files with several names that some source file has as its copy.
    claimed: HashSet<FileId>,
    /// For a walk of parts, the folders whose counts of entries show that the parts have left some out.
    pub incomplete: Vec<TreePath>,
}

impl<'a> Planner<'a> {
    pub fn new(
        [source, target]: [Walk; 2],
        options: &'a Options,
        ends: Ends,
        failures: &'a Failures<'a>,
    ) -> Self {
        let [source, target] =
            [source, target].map(|walk| Cursor { walk, from: Seek::default(), next: None });
        let (folders, ready, first_names, claimed, incomplete) = Default::default();
        Self { options, ends, failures, source, target, folders, ready, first_names, claimed, incomplete }
    }

    /// Opens both walks at once. A target that is not there, or that a drop box does not show, counts as empty.
    pub async fn start(&mut self) -> Result<()> {
        let (target, source) = tokio::join!(biased; self.target.fill(), self.source.fill());
        match source.and(Ok(target))? {
            Err(failure)
                if failure.is(|error| matches!(error, Error::NotFound | Error::MissingRights(_))) =>
            {
                self.target.walk = Walk::Single(None);
                Ok(())
            }
            opened => opened,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Step>> {
        loop {
            match self.next_of_any_kind().await? {
                Some(step) if self.options.only_deletes && step.change != Some(DifferenceKind::Removed) => {}
                step => return Ok(step),
            }
        }
    }

    async fn next_of_any_kind(&mut self) -> Result<Option<Step>> {
        while self.ready.is_empty() {
            self.source.fill().await?;
            match &self.source.next {
                _ if self.options.deletes => {}
                Some(source) => self.target.skip_to(source.path.start()),
                None => (self.target.walk, self.target.next) = (Walk::Single(None), None),
            }
            self.target.fill().await?;
            let (has_source, has_old) = match (&self.source.next, &self.target.next) {
                (None, None) => {
                    self.leave_folders(None);
                    break;
                }
                (Some(source), Some(old)) if self.must_go_first(old, source) => (false, true),
                (Some(source), Some(old)) => (true, old.path == source.path),
                (source, old) => (source.is_some(), old.is_some()),
            };
            match (self.source.next.take_if(|_| has_source), self.target.next.take_if(|_| has_old)) {
                (Some(source), old) => {
                    let path = source.path.clone();
                    if let Err(failure) = self.copy(source, old) {
                        self.skip(&path);
                        self.failures.note(failure, &path)?;
                    }
                }
                (None, Some(old)) => self.remove(old)?,
                (None, None) => {}
            }
        }
        Ok(self.ready.pop_front())
    }

    /// The source lacks it, or it is in a folder that must give way to something else.
    fn must_go_first(&self, old: &TreeEntry, source: &TreeEntry) -> bool {
        let gives_way = || {
            let may_replace =
                self.options.deletes && (!source.path.is_top() || self.options.purpose == Purpose::Compare);
            may_replace
                && !source.is_folder()
                && source.problem.is_none()
                && !self.is_excluded(source)
                && self.why_left_out(source).is_none()
        };
        old.path < source.path
            || ((source.path.is_above(&old.path) || (old.path == source.path && old.is_folder()))
                && gives_way())
    }

    fn is_excluded(&self, entry: &TreeEntry) -> bool {
        let excludes = self.options.excludes.as_ref().filter(|_| !entry.path.is_top());
        excludes.is_some_and(|excludes| {
            excludes.matched(path_of("".as_ref(), &entry.path), entry.is_folder()).is_ignore()
        })
    }

    fn why_left_out(&self, source: &TreeEntry) -> Option<&'static str> {
        match (&source.detail, source.attributes.kind) {
            _ if self.options.purpose == Purpose::Compare => None,
            (Detail::Loop, _) => Some("link that makes a loop"),
            (Detail::Link(_), _) => Some("link that cannot be followed"),
            _ if self.ends.is_from_local && source.path.names().last().is_some_and(local::is_draft_name) => {
                Some("part of an interrupted download")
            }
            (_, Kind::File | Kind::Directory | Kind::Symlink) => None,
            (_, other) => Some(kind_name(other)),
        }
    }

    fn skip(&mut self, path: &TreePath) {
        self.source.skip_to(path.end());
        self.target.skip_to(path.end());
    }

    fn push(&mut self, step: Step) {
        if let Some(folder) =
            self.folders.last_mut().filter(|folder| folder.last.path.is_parent_of(&step.path))
        {
            folder.is_touched |= !matches!(step.action, Action::Nothing);
            folder.unexplained -= match step.change {
                Some(DifferenceKind::Added) => 1,
                Some(DifferenceKind::Removed) => -1,
                _ => 0,
            };
        }
        self.ready.extend(Some(step).filter(|step| !matches!(step.action, Action::Nothing)));
    }

    /// Leaves those that `next` is not in.
    fn leave_folders(&mut self, next: Option<&TreePath>) {
        while let Some(mut folder) =
            self.folders.pop_if(|it| next.is_none_or(|next| !it.last.path.is_above(next)))
        {
            self.incomplete.extend(
                (folder.unexplained != 0 && folder.last.old.is_some()).then(|| folder.last.path.clone()),
            );
            if matches!(folder.last.action, Action::Ensure(_)) {
                let is_restored = folder.is_touched && folder.likeness == Likeness::Equal;
                folder.last.keep_body(if is_restored { Likeness::OtherTime } else { folder.likeness });
                self.ready.extend(Some(folder.last).filter(|step| !matches!(step.action, Action::Nothing)));
            } else {
                self.push(folder.last);
            }
        }
    }

    fn remove(&mut self, old: Box<TreeEntry>) -> Result<()> {
        let path = old.path.clone();
        self.leave_folders(Some(&path));
        if self.is_excluded(&old) {
            // It keeps the folders above it too.
            let doomed =
                self.folders.iter_mut().filter(|folder| matches!(folder.last.action, Action::Remove));
            doomed.for_each(|folder| (folder.last.action, folder.last.change) = (Action::Nothing, None));
            self.target.skip_to(path.end());
            return Ok(());
        }
        let is_entered = old.is_folder() && !old.attributes.linked;
        old.problem.clone().filter(|_| is_entered).map_or(Ok(()), |problem| Err(*problem)).below(&path)?;
        let last =
            Step { old: Some(old), ..Step::new(path.clone(), Action::Remove, Some(DifferenceKind::Removed)) };
        if is_entered {
            self.folders.push(Folder { last, likeness: Likeness::Equal, is_touched: false, unexplained: 0 });
        } else {
            self.target.skip_to(path.end());
            self.push(last);
        }
        Ok(())
    }

    fn copy(&mut self, source: Box<TreeEntry>, mut old: Option<Box<TreeEntry>>) -> Result<()> {
        let (path, Options { purpose, deletes, .. }) = (source.path.clone(), self.options);
        self.leave_folders(Some(&path));
        if self.is_excluded(&source) || old.as_ref().is_some_and(|old| self.is_excluded(old)) {
            self.skip(&path);
            return Ok(());
        }
        if let Some(kind) = self.why_left_out(&source) {
            (self.failures.report)(Event::Warning(format!(
                "left out {}, a {kind}",
                if path.is_top() { "it".into() } else { path.to_string() }
            )));
            self.skip(&path);
            return Ok(());
        }
        // A server must not lead a local copy through a link that it has just had made.
        let is_in_order =
            self.folders.last().map_or(path.is_top(), |folder| folder.last.path.is_parent_of(&path));
        if !is_in_order && *purpose != Purpose::Compare {
            return fail("it came without its folder");
        }
        let must_be_read = |old: &&TreeEntry| *purpose == Purpose::Compare || (*deletes && old.is_folder());
        if let Some(problem) =
            source.problem.clone().or_else(|| old.as_deref().filter(must_be_read)?.problem.clone())
        {
            return Err((*problem).into());
        }
        let mut change = if old.is_some() { DifferenceKind::Modified } else { DifferenceKind::Added };
        let mut replaced = None;
        if let Some(other) = old.take_if(|old| !is_same_kind(old, &source)) {
            (change, replaced) = (DifferenceKind::Replaced, self.make_way(other)?);
        }
        let (desired, likeness) = desired(self.options, self.ends, &source, old.as_deref());
        let mut step = Step::new(path.clone(), Action::Ensure(desired.into()), Some(change));
        match (source.attributes.kind, source.link_target()) {
            (Kind::Directory, _) => {
                step.old = replaced;
                self.enter(step, source, old, likeness);
                return Ok(());
            }
            (Kind::File, _) => self.plan_file(&mut step, &source, old.as_deref(), likeness),
            (_, target)
                if old.as_ref().is_some_and(|old| old.link_target() == target) && !self.ends.is_deferred =>
            {
                step.keep_body(likeness);
            }
            (_, target) => {
                step.set_body(DesiredBody::Symlink(target.cloned().unwrap_or_default()));
                step.change = old.as_ref().map_or(step.change, |_| Some(DifferenceKind::Replaced));
            }
        }
        self.push(Step { source: Some(source), old: old.or(replaced), ..step });
        Ok(())
    }

    /// Deals with something of another kind. In a copy, the target says whether it gives way. A comparison gets it back.
    fn make_way(&mut self, old: Box<TreeEntry>) -> Result<Option<Box<TreeEntry>>> {
        if old.is_folder() {
            self.target.skip_to(old.path.end());
        }
        match self.options.purpose {
            Purpose::Compare => return Ok(Some(old)),
            Purpose::Copy => {}
            Purpose::Sync if old.path.is_top() => {
                return Err(if old.is_folder() { Error::IsDirectory } else { Error::Exists }.into());
            }
            Purpose::Sync if old.is_folder() => return fail("a folder is in the way; --delete replaces it"),
            Purpose::Sync if matches!(old.detail, Detail::Link(_)) && !self.options.follows_no_links => {
                return fail("a link that cannot be followed is in the way");
            }
            Purpose::Sync => self.push(Step::new(old.path, Action::Remove, None)),
        }
        Ok(None)
    }

    fn enter(
        &mut self,
        mut first: Step,
        source: Box<TreeEntry>,
        old: Option<Box<TreeEntry>>,
        mut likeness: Likeness,
    ) {
        let Action::Ensure(desired) = &mut first.action else { return };
        let (mut last, path) =
            (Step::new(first.path.clone(), Action::Ensure(desired.clone()), None), &first.path);
        let count = |entry: &TreeEntry| {
            if let Detail::Directory { entries, .. } = entry.detail { entries.into() } else { 0 }
        };
        let unexplained = count(&source) - old.as_deref().map_or(0, count);
        if path.is_top() && self.options.is_of_contents && old.is_some() {
            last.action = Action::Nothing;
        } else if old.is_none() || self.ends.is_deferred {
            // Only its owner can add to it until it is full.
            let mode = desired.settings.mode.map(|mode| mode & 0o755 | 0o700);
            (desired.body, desired.settings, likeness) =
                (DesiredBody::Directory, Settings { mode, ..Settings::default() }, Likeness::OtherTime);
            self.push(Step { source: Some(source.clone()), ..first });
        }
        self.folders.push(Folder {
            last: Step { source: Some(source), old, ..last },
            likeness,
            is_touched: false,
            unexplained,
        });
    }

    fn plan_file(
        &mut self,
        step: &mut Step,
        source: &TreeEntry,
        old: Option<&TreeEntry>,
        likeness: Likeness,
    ) {
        let keeps_links = self.options.purpose != Purpose::Compare && !self.options.is_for_instance;
        let (names, id) = (if keeps_links { source.attributes.links } else { 1 }, id_of(source));
        if let Some(first) = self.first_names.get_mut(&id).filter(|_| names > 1) {
            let is_linked = old.is_some() && old.map(id_of) == first.old && !self.ends.is_deferred;
            step.set_body(DesiredBody::HardLink(first.path.clone()));
            match old {
                _ if is_linked && first.is_unchanged => step.keep_body(Likeness::Equal),
                _ if is_linked => step.change = None,
                Some(_) => step.change = Some(DifferenceKind::Replaced),
                None => {}
            }
            first.names_left -= 1;
            if first.names_left == 0 {
                self.first_names.remove(&id);
            }
            return;
        }
        let is_shared = |old: &TreeEntry| keeps_links && old.attributes.links > 1;
        let is_taken = old.is_some_and(|old| is_shared(old) && !self.claimed.insert(id_of(old)));
        let is_wider =
            |old: &TreeEntry| self.options.purpose == Purpose::Sync && old.attributes.links > names;
        let may_be_same = |old: &&TreeEntry| {
            old.attributes.size == source.attributes.size
                && old.problem.is_none()
                && !is_taken
                && !self.ends.is_deferred
        };
        let is_same = |old: &TreeEntry| {
            let blocks = |entry: &TreeEntry| {
                if let Detail::File { blocks, .. } = entry.detail { blocks } else { None }
            };
            source.attributes.size == 0
                || (self.options.trusts_times && old.attributes.modified == source.attributes.modified)
                || (self.ends.is_in_one_volume && blocks(old) == blocks(source))
        };
        match old.filter(may_be_same) {
            Some(old) if is_same(old) => step.keep_body(likeness),
            same => {
                step.content = Some(Content { if_same: same.map(|_| likeness) });
                if let Action::Ensure(desired) = &mut step.action {
                    desired.unlinks = is_taken || old.is_some_and(is_wider);
                }
            }
        }
        if names > 1 {
            let (path, old) = (step.path.clone(), old.filter(|_| !is_taken).map(id_of));
            self.first_names.insert(
                id,
                FirstName { path, old, is_unchanged: step.content.is_none(), names_left: names - 1 },
            );
        }
    }
}

fn is_same_kind(one: &TreeEntry, other: &TreeEntry) -> bool {
    let is_link = |entry: &TreeEntry| matches!(entry.detail, Detail::Link(_) | Detail::Loop);
    (one.attributes.kind, is_link(one)) == (other.attributes.kind, is_link(other))
}
