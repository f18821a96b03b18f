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

    let mut model = Model { paths: BTreeMap::new(), files: live.files.clone() };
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
    for &id in base.paths.values() {
        let [is_in_fork, is_in_live] = [fork, live].map(|side| has(side, id));
        let [fork_changed, live_changed] =
            [fork, live].map(|side| has(side, id) && side.files.get(&id) != base.files.get(&id));
        let is_lost = is_in_fork && is_in_live && !has(&model, id);
        let is_revived = !is_in_live && has(&model, id);
        let both_changed = (fork_changed && (live_changed || !is_in_live)) || (live_changed && !is_in_fork);
        (!(is_lost || is_revived || both_changed)).then_some(())?;
    }
    let own = fork.files.iter().filter(|(id, file)| has(fork, **id) && base.files.get(id) != Some(file));
    model.files.extend(own.map(|(id, file)| (*id, file.clone())));
    Some(model)
}
