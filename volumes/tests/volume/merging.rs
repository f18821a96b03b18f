//! What merging a fork must give, worked out on whole models and not on changes.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Model;

/// Each entry, by its folder and name.
fn entries(model: &Model) -> BTreeMap<(u64, String), u64> {
    let entry = |(path, id): (&String, &u64)| {
        let (above, name) = path.rsplit_once('/').unwrap();
        ((model.paths.get(above).copied().unwrap_or(0), name.to_owned()), *id)
    };
    model.paths.iter().map(entry).collect()
}

/// `None` for a conflict.
pub fn merged(base: &Model, fork: &Model, live: &Model) -> Option<Model> {
    let [base_entries, fork_entries, mut result] = [base, fork, live].map(entries);
    for key in BTreeSet::from_iter(base_entries.keys().chain(fork_entries.keys())) {
        let (before, after) = (base_entries.get(key), fork_entries.get(key));
        if before != after {
            (result.remove(key).as_ref() == before).then_some(())?;
            result.extend(after.map(|id| (key.clone(), *id)));
        }
    }

    let mut model = Model { paths: BTreeMap::new(), ..live.clone() };
    let mut folders = vec![(0, String::new())];
    while let Some((folder, path)) = folders.pop() {
        for ((_, name), id) in result.iter().filter(|((above, _), _)| *above == folder) {
            model.paths.insert(format!("{path}/{name}"), *id);
            folders.push((*id, format!("{path}/{name}")));
        }
    }
    // An entry that cannot be reached is in a folder that has gone, or in a loop.
    (model.paths.len() == result.len()).then_some(())?;

    let has = |model: &Model, id: u64| model.paths.values().any(|named| *named == id);
    let essence = |model: &Model, id: u64| {
        (model.files.get(&id).map(|file| (file.size, file.xattr.clone())), model.blocks.get(&id).copied())
    };
    let has_changed = |side: &Model, id: u64| has(side, id) && essence(side, id) != essence(base, id);
    for &id in base.paths.values() {
        let [is_in_fork, is_in_live] = [fork, live].map(|side| has(side, id));
        let [fork_changed, live_changed] = [fork, live].map(|side| has_changed(side, id));
        let is_lost = is_in_fork && is_in_live && !has(&model, id);
        let is_revived = !is_in_live && has(&model, id);
        let both_changed = (fork_changed && (live_changed || !is_in_live)) || (live_changed && !is_in_fork);
        (!(is_lost || is_revived || both_changed)).then_some(())?;
    }
    for (&id, file) in &fork.files {
        // A new time alone gives way to a real change.
        let is_touched = has(fork, id) && base.files.get(&id) != Some(file);
        if is_touched && (has_changed(fork, id) || !has_changed(live, id)) {
            model.files.insert(id, file.clone());
            model.blocks.extend(fork.blocks.get(&id).map(|blocks| (id, *blocks)));
        }
    }
    Some(model)
}
