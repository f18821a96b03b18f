//! What lies below each directory, by which quotas are judged.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::format::tables::USAGE_RECORDS;
use helixfs_store::format::{Object, ROOT, SCRATCH, Tree, UsageRecord, keys};
use helixfs_wire::{ObjectId, Result, Usage};

use super::draft::Draft;
use super::queries::{Suspects, above, each_listed, is_inside_itself};

struct UsageCounter {
    tree: Tree,
    /// What counts in each directory without an entry there.
    strays: BTreeMap<ObjectId, Vec<ObjectId>>,
    /// The usage that each corrected record had before.
    were: BTreeMap<ObjectId, Usage>,
}

pub fn examine(draft: &mut Draft<'_>, tree: Tree, suspects: &Suspects) -> Result<()> {
    if matches!(suspects, Suspects::Some(ids) if ids.is_empty()) {
        return Ok(());
    }
    let mut counter = UsageCounter { tree, strays: BTreeMap::new(), were: BTreeMap::new() };
    for id in draft.strays.clone() {
        if let Some(account) = account_of_stray(draft, tree, id)? {
            counter.strays.entry(account).or_default().push(id);
        }
    }
    counter.settle(draft, draft.touched.clone())?;
    counter.were.clear();
    suspects.each(draft, tree, USAGE_RECORDS, |draft, _, id| counter.settle(draft, [id].into()))?;
    for (id, was) in counter.were {
        let Usage { bytes, objects } = draft.usage(tree, id)?.unwrap_or_default().usage;
        if (bytes, objects) != (was.bytes, was.objects) && draft.is_first_pass {
            let problem = format!(
                "quotas count {} bytes and {} objects in it, and not {bytes} and {objects}",
                was.bytes, was.objects
            );
            draft.report_repaired(tree, id, problem, "corrected that");
        }
    }
    Ok(())
}

/// The directory that a stray counts in. If that directory is lost, the stray counts at the top.
fn account_of_stray(draft: &mut Draft<'_>, tree: Tree, id: ObjectId) -> Result<Option<ObjectId>> {
    let (object, record) = (draft.object(tree, id)?, draft.usage(tree, id)?);
    let Some(account) = above(draft, tree, id)?.filter(|_| object.as_ref().is_none_or(|it| it.names == 0))
    else {
        return Ok(None);
    };
    if draft.usage(tree, account)?.is_some() && !is_inside_itself(draft, tree, id)? {
        return Ok(Some(account));
    }
    draft.report_repaired(tree, id, "the usage record that it counts in is lost", "counted it elsewhere");
    let account = if account == SCRATCH { SCRATCH } else { ROOT };
    if draft.usage(tree, account)?.is_none() {
        draft.save_usage(tree, account, UsageRecord::default())?;
    }
    draft.touched.insert(account);
    object.map_or(Ok(()), |object| draft.save(tree, id, &Object { account: Some(account), ..object }))?;
    record.map_or(Ok(()), |record| {
        draft.save_usage(tree, id, UsageRecord { parent: Some(account), ..record })
    })?;
    Ok(Some(account))
}

impl UsageCounter {
    /// Corrects the `pending` usage records, and those above any that was wrong.
    fn settle(&mut self, draft: &mut Draft<'_>, mut pending: BTreeSet<ObjectId>) -> Result<()> {
        // Most directories are younger than their parents.
        while let Some(id) = pending.pop_last() {
            let Some(record) = draft.usage(self.tree, id)? else { continue };
            let usage = self.usage_in(draft, id)?;
            let is_needed = !record.retired || usage.objects > 0;
            if usage != record.usage || !is_needed {
                self.were.entry(id).or_insert(record.usage);
                let corrected = UsageRecord { usage, ..record };
                draft.write(self.tree, keys::usage_record(id), is_needed.then_some(&corrected))?;
                // A loop would count up for ever. The next pass breaks it.
                if !is_inside_itself(draft, self.tree, id)? {
                    pending.extend(above(draft, self.tree, id)?.or(record.parent));
                }
            }
        }
        Ok(())
    }

    fn usage_in(&self, draft: &mut Draft<'_>, directory: ObjectId) -> Result<Usage> {
        let (tree, mut sum) = (self.tree, Usage::default());
        let mut add = |draft: &Draft<'_>, id, object: Option<Object>| {
            let has_usage_record = object.as_ref().is_none_or(Object::is_directory);
            let below = if has_usage_record { draft.usage(tree, id)? } else { None };
            sum = sum
                + object.map(|object| object.usage()).unwrap_or_default()
                + below.unwrap_or_default().usage;
            Ok(())
        };
        for id in self.strays.get(&directory).into_iter().flatten() {
            add(draft, *id, draft.object(tree, *id)?)?;
        }
        each_listed(draft, tree, directory, |draft, place, listed| {
            let object = draft.object(tree, listed.object)?.filter(|object| object.place == Some(place));
            object.map_or(Ok(()), |object| add(draft, listed.object, Some(object)))
        })?;
        Ok(sum)
    }
}
