//! The private image of the records that a check corrects, and what has been found in it.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::format::{
    Birth, Epoch, Key, NodeId, Object, RawKey, Timeline, Totals, Tree, UsageRecord, Version, keys,
};
use helixfs_store::history::pin_before;
use helixfs_store::index::versions::{self, Slot};
use helixfs_store::index::{self, Records};
use helixfs_store::salvage::Losses;
use helixfs_store::{Index, Until};
use helixfs_wire::{Name, ObjectId, Result, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::fs::Subject;
use crate::maintenance::check::scrub::BadBlocks;

/// Records that are read at a time.
pub const PAGE: usize = 512;

/// What becomes of a file that has lost something.
#[derive(Clone, Copy)]
pub enum LossPolicy<'a> {
    /// It stays where it is, and gives an error.
    Contain,
    /// What is left of it goes to `lost+found`.
    Remove(&'a BadBlocks<'a>),
}

/// What a problem is with, what it is, and what the repair does about it.
pub type Note = (Option<Subject>, String, Option<String>);

/// What a scan calls for each record. It may change the draft.
pub trait Visit<'a, T>: FnMut(&mut Draft<'a>, RawKey, T) -> Result<()> {}

impl<'a, T, F: FnMut(&mut Draft<'a>, RawKey, T) -> Result<()>> Visit<'a, T> for F {}

pub struct Draft<'a> {
    records: Records,
    pub timeline: Timeline,
    pub totals: Totals,
    pub losses: &'a Losses,
    pub policy: LossPolicy<'a>,
    pub now: Timestamp,
    /// Later passes only follow up the first one's changes.
    pub is_first_pass: bool,
    /// Objects that have been changed in any tree, and so are looked at in all of them.
    pub touched: BTreeSet<ObjectId>,
    /// What may count in a directory's usage without an entry there: nameless objects, and retired usage records.
    pub strays: BTreeSet<ObjectId>,
    /// Nodes that may show another file's data, or lack a write.
    pub doubtful: BTreeSet<NodeId>,
    /// What is wrong with each root of content that has been cut free of its damage.
    pub damage: BTreeMap<NodeId, String>,
    pub lost_found: BTreeMap<Tree, ObjectId>,
    /// The copy of each object's content that is in `lost+found` already.
    pub rescued: BTreeMap<(ObjectId, Option<NodeId>), Name>,
    /// Their paths are looked up only at the end, when the directories have been repaired.
    notes: Vec<Note>,
    standing: BTreeSet<(Tree, ObjectId)>,
    has_changed: bool,
    may_continue: &'a dyn Fn() -> Result<()>,
}

impl<'a> Draft<'a> {
    pub fn new(
        records: Records,
        losses: &'a Losses,
        policy: LossPolicy<'a>,
        may_continue: &'a dyn Fn() -> Result<()>,
    ) -> Self {
        Self {
            records,
            timeline: Timeline::default(),
            totals: Totals::default(),
            losses,
            policy,
            now: Timestamp::now(),
            is_first_pass: true,
            touched: BTreeSet::new(),
            strays: BTreeSet::new(),
            doubtful: losses.separated.clone(),
            damage: BTreeMap::new(),
            lost_found: BTreeMap::new(),
            rescued: BTreeMap::new(),
            notes: Vec::new(),
            standing: BTreeSet::new(),
            has_changed: false,
            may_continue,
        }
    }

    pub fn tree(&self, tree: Tree) -> Index<'_> {
        Index::with_timeline(&self.records, self.timeline, tree)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        self.tree(Tree::Live).get(key)
    }

    pub fn has<T>(&self, key: &Key<T>) -> Result<bool> {
        Ok(self.records.get(&key.raw, |_| Ok(()))?.is_some())
    }

    pub fn object(&self, tree: Tree, id: ObjectId) -> Result<Option<Object>> {
        self.tree(tree).get(&keys::object(id))
    }

    pub fn usage(&self, tree: Tree, id: ObjectId) -> Result<Option<UsageRecord>> {
        self.tree(tree).get(&keys::usage_record(id))
    }

    pub fn save_usage(&mut self, tree: Tree, id: ObjectId, record: UsageRecord) -> Result<()> {
        self.write(tree, keys::usage_record(id), Some(&record))
    }

    /// Visits the stored values from `first` on while they are `in_range`. `visit` may change them.
    pub fn each_stored(
        &mut self,
        mut first: RawKey,
        in_range: impl Fn(&RawKey) -> bool + Copy,
        mut visit: impl Visit<'a, Vec<u8>>,
    ) -> Result<()> {
        loop {
            (self.may_continue)()?;
            let page = self.records.scan_while(first, in_range)?.take(PAGE);
            let page: Vec<_> = page
                .map(|record| record.map(|(key, value)| (key, value.into_owned())))
                .collect::<Result<_>>()?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            first = last.successor();
            page.into_iter().try_for_each(|(key, value)| visit(self, key, value))?;
        }
    }

    /// Visits every record of a table, in all versions. A record of a tree comes without its birth epoch.
    pub fn each<T: DeserializeOwned>(&mut self, table: u8, mut visit: impl Visit<'a, T>) -> Result<()> {
        self.each_from(table, Version::LIVE, |draft, key, value| {
            index::decode_stored(&key, &value)?.map_or(Ok(()), |record| visit(draft, key, record))
        })
    }

    /// As [`Draft::each`], for a visitor that only looks.
    pub fn read<T: DeserializeOwned>(&mut self, table: u8, mut visit: impl FnMut(RawKey, T)) -> Result<()> {
        self.each(table, |_, key, record| {
            visit(key, record);
            Ok(())
        })
    }

    /// Removes the records of a table that `is_unwanted` picks, and returns their number.
    pub fn remove_where<T: DeserializeOwned>(
        &mut self,
        table: u8,
        mut is_unwanted: impl FnMut(&mut Self, &RawKey, T) -> Result<bool>,
    ) -> Result<u64> {
        let mut removed = 0;
        self.each(table, |draft, key, record| {
            if is_unwanted(draft, &key, record)? {
                removed += 1;
                draft.set(key, None);
            }
            Ok(())
        })?;
        Ok(removed)
    }

    /// Visits the stored values of a table, from one version on.
    pub fn each_from(&mut self, table: u8, version: Version, visit: impl Visit<'a, Vec<u8>>) -> Result<()> {
        self.each_stored(RawKey::first_of(table).into_version(version), move |key| key.table == table, visit)
    }

    /// Visits the stored values of a table in one fork's layer.
    pub fn each_in(&mut self, table: u8, version: Version, visit: impl Visit<'a, Vec<u8>>) -> Result<()> {
        let first = RawKey::first_of(table).into_version(version);
        self.each_stored(first, move |key| (key.table, key.version) == (table, version), visit)
    }

    /// Visits the records that a tree has under one id.
    pub fn each_of<T: DeserializeOwned>(
        &mut self,
        tree: Tree,
        mut first: Key<T>,
        mut visit: impl Visit<'a, T>,
    ) -> Result<()> {
        loop {
            (self.may_continue)()?;
            let page = self.tree(tree).scan(&first, Until::EndOfId, PAGE)?;
            // A key of the past sorts by the epoch that superseded it, so the next page starts beyond all epochs.
            let next = page
                .get(PAGE - 1)
                .map(|(last, _)| last.superseded_in(Epoch(u64::MAX)).into_version(last.version));
            page.into_iter().try_for_each(|(key, record)| visit(self, key, record))?;
            let Some(next) = next else { return Ok(()) };
            first = next.into();
        }
    }

    pub fn set(&mut self, key: RawKey, value: Option<Vec<u8>>) {
        self.has_changed = true;
        self.records.set(key, value.map(Into::into));
    }

    /// Stores a record that belongs to no tree.
    pub fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) -> Result<()> {
        self.set(key.raw, Some(index::encode(record)?));
        Ok(())
    }

    pub fn discard(&mut self, key: RawKey) -> Result<()> {
        self.set(key, None);
        Ok(())
    }

    /// Changes a stored record of an object for all trees that see it.
    pub fn replace_stored(&mut self, key: RawKey, object: &Object) -> Result<()> {
        let born = Slot::read(&self.records, &key)?.map_or(Epoch(0), |slot| slot.born);
        self.touch(ObjectId(key.id), object);
        self.store(key, born, Some(&index::encode(object)?))
    }

    fn touch(&mut self, id: ObjectId, object: &Object) {
        self.touched.extend(object.account.into_iter().chain([id]));
    }

    pub fn save(&mut self, tree: Tree, id: ObjectId, object: &Object) -> Result<()> {
        self.touch(id, object);
        let changed = self.now.max(object.changed.successor());
        self.write(tree, keys::object(id), Some(&Object { changed, ..object.clone() }))
    }

    /// Changes a record in one tree, which may be a snapshot's, and in no other.
    pub fn write<T: Serialize>(&mut self, tree: Tree, key: Key<T>, record: Option<&T>) -> Result<()> {
        let (key, record, now) = (key.raw, record.map(index::encode).transpose()?, self.timeline.epoch);
        self.touched.insert(ObjectId(key.id));
        let epoch = match tree {
            Tree::Fork { .. } => return self.store(key.into_version(tree.version()), now, record.as_deref()),
            Tree::Live => now,
            Tree::Past(epoch) => epoch,
        };
        let earlier = pin_before(&self.tree(Tree::Live), epoch)?;
        if let Some((stored, slot)) = versions::holder_at(&self.records, &key, epoch)? {
            self.set_past(stored.clone(), None)?;
            if let Some(earlier) = earlier.filter(|earlier| slot.born <= *earlier) {
                let kept = slot.record.as_deref().map(|it| (slot.born, it));
                self.set_past(key.superseded_in(earlier.next()), kept)?;
            }
            // A record that was born just as a restore began is hidden by that, and must not be made to show.
            let is_hidden = self.timeline.rewind.is_some_and(|rewind| rewind.since == epoch.next());
            if tree != Tree::Live && stored.superseded_at().map_or(!is_hidden, |until| until > epoch.next()) {
                self.set_past(stored, slot.record.as_deref().map(|it| (epoch.next(), it)))?;
            }
        }
        match (tree, &record) {
            (Tree::Live, None) if self.timeline.rewind.is_none() => Ok(()),
            (Tree::Live, _) => self.store(key, now, record.as_deref()),
            _ => {
                let born = earlier.map_or(Epoch(0), Epoch::next);
                self.set_past(key.superseded_in(epoch.next()), record.as_deref().map(|it| (born, it)))
            }
        }
    }

    /// Keeps the list of what has been superseded in step, if the key is one of the past.
    fn set_past(&mut self, stored: RawKey, record: Option<(Epoch, &[u8])>) -> Result<()> {
        if let Some(until) = stored.superseded_at() {
            let born = record.map(|(born, _)| index::encode(&born)).transpose()?;
            self.set(keys::superseded(until, &stored.as_live()).raw, born);
        }
        match record {
            Some((born, record)) => self.store(stored, born, Some(record)),
            None => self.discard(stored),
        }
    }

    /// Stores a tombstone if there is no record.
    pub fn store(&mut self, key: RawKey, epoch: Epoch, record: Option<&[u8]>) -> Result<()> {
        let birth = index::encode(&Birth { epoch, is_removal: record.is_none() })?;
        self.set(key, Some([&birth[..], record.unwrap_or_default()].concat()));
        Ok(())
    }

    pub fn new_object_id(&mut self) -> ObjectId {
        self.totals.last_object = self.totals.last_object.saturating_add(1);
        ObjectId(self.totals.last_object)
    }

    /// A problem of the volume as a whole.
    pub fn report(&mut self, problem: impl Into<String>, remedy: impl Into<String>) {
        self.notes.push((None, problem.into(), Some(remedy.into())));
    }

    /// As [`Draft::report`], for what later passes meet only as a result of the first.
    pub fn report_once(&mut self, problem: impl Into<String>, remedy: impl Into<String>) {
        if self.is_first_pass {
            self.report(problem, remedy);
        }
    }

    /// As [`Draft::report_once`], if there are any cases of the problem.
    pub fn report_count(&mut self, problem: &str, count: u64, remedy: &str) {
        if count > 0 {
            self.report_once(format!("{problem}: {count}"), remedy);
        }
    }

    pub fn report_on(&mut self, subject: Subject, problem: impl Into<String>, remedy: Option<&str>) {
        let note = (Some(subject), problem.into(), remedy.map(Into::into));
        if self.notes.last() != Some(&note) {
            self.notes.push(note);
        }
    }

    pub fn report_repaired(&mut self, tree: Tree, id: ObjectId, problem: impl Into<String>, remedy: &str) {
        self.report_on(Subject::object(tree, id), problem, Some(remedy));
    }

    /// A problem that stays, and that each pass meets again.
    pub fn report_unrepaired(&mut self, subject: Subject, problem: String) {
        if self.standing.insert((subject.tree, subject.object)) {
            self.report_on(subject, problem, None);
        }
    }

    /// Says whether the pass has changed anything.
    pub fn end_pass(&mut self) -> bool {
        let volume_wide = [
            (keys::totals().raw, index::encode(&self.totals).ok()),
            (keys::timeline().raw, index::encode(&self.timeline).ok()),
        ];
        for (key, value) in volume_wide {
            if self.records.get(&key, |stored| Ok(stored.to_vec())).ok().flatten() != value {
                self.set(key, value);
            }
        }
        self.is_first_pass = false;
        std::mem::take(&mut self.has_changed)
    }

    pub fn finish(self) -> (Records, Vec<Note>) {
        (self.records, self.notes)
    }
}
