//! Grants, and the records that belong to them. A grant that may have been revoked or damaged is ended.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use helixfs_store::format::tables::*;
use helixfs_store::format::{Body, Grant, OWNER_GRANT, Object, RawKey, Tree, User, Version, keys};
use helixfs_store::index::salvaged_pages::runs;
use helixfs_store::{Until, index};
use helixfs_wire::{Escaped, GrantId, ObjectId, Result, Role, Usage};

use super::draft::Draft;
use super::lost_found;
use crate::access::{Lineage, Sealer, grants, logger};

pub fn examine(draft: &mut Draft<'_>, sealer: &Sealer) -> Result<()> {
    let owner = draft.get(&keys::grant(OWNER_GRANT))?;
    if owner.is_none_or(|owner| owner.parent.is_some() || !owner.via.is_empty()) {
        draft.put(keys::grant(OWNER_GRANT), &grants::of_owner(sealer, draft.now))?;
        draft.report("the owner's grant is lost", "made it again, without the volume's quota if it had one");
    }
    report_vanished(draft)?;
    let layers = layers(draft)?;
    let mut forked = BTreeMap::<GrantId, Usage>::new();
    // A grant is younger than its ancestors, so any of them that must end has ended before it is visited.
    draft.each(GRANTS, |draft, key, grant: Grant| {
        let id = GrantId(key.id);
        if let Some(cause) = cause_to_end(draft, id, &grant, &layers)? {
            draft.report(format!("grant {}: {cause}", id.0), "ended it");
            draft.totals.revocations = draft.totals.revocations.wrapping_add(1);
            return draft.discard(key);
        }
        match &grant.role {
            Role::Standing(name) if !draft.has(&keys::user(name.as_str()))? => {
                draft
                    .put(keys::user(name.as_str()), &User { standing: id, password: logger::NO_PASSWORD })?;
                draft.report(
                    format!("the password of the user `{name}` is lost"),
                    "nobody logs in with it until a new one is set",
                );
            }
            Role::Fork(_) => {
                let lineage = Lineage::even_if_revoked(&draft.tree(Tree::Live), id, &[])?;
                let makers = Vec::from_iter(lineage.members().skip(1).map(|(maker, _)| maker));
                for account in makers.iter().chain([&id]) {
                    let usage = forked.entry(*account).or_default();
                    *usage = *usage + layers.get(&id).copied().unwrap_or_default();
                }
                if draft.get(&keys::fork(id))?.as_ref() != Some(&makers)
                    || draft.has(&keys::ended_fork(id))?
                {
                    draft.put(keys::fork(id), &makers)?;
                    draft.set(keys::ended_fork(id).raw, None);
                    draft.report_once(
                        format!("the record of the fork of grant {} is wrong", id.0),
                        "made it again",
                    );
                }
            }
            _ => {}
        }
        Ok(())
    })?;
    drop_leftovers(draft)?;
    end_abandoned_forks(draft, &layers)?;
    settle_forked(draft, forked)
}

/// A grant without a record is refused as if it had been revoked. Only its ancestors' lists tell of it.
fn report_vanished(draft: &mut Draft<'_>) -> Result<()> {
    if !draft.is_first_pass {
        return Ok(());
    }
    draft.each_of(Tree::Live, keys::descendant(OWNER_GRANT, GrantId(0)), |draft, key, ()| {
        if !draft.has(&keys::grant(GrantId(key.number(0))))? {
            draft.report(format!("grant {}: its record is lost", key.number(0)), "ended it");
            draft.totals.revocations = draft.totals.revocations.wrapping_add(1);
        }
        Ok(())
    })
}

/// The usage of each fork's own records.
fn layers(draft: &mut Draft<'_>) -> Result<BTreeMap<GrantId, Usage>> {
    let mut layers = BTreeMap::<_, Usage>::new();
    for table in TREE_TABLES {
        let in_range = move |key: &RawKey| key.table == table && key.version != Version::PAST;
        draft.each_stored(RawKey::first_of(table).into_version(Version(1)), in_range, |_, key, value| {
            let usage = layers.entry(GrantId(key.version.0)).or_default();
            if table == OBJECTS
                && let Some(object) = index::decode_stored::<Object>(&key, &value)?
            {
                *usage = *usage + object.usage_in_fork();
            }
            Ok(())
        })?;
    }
    Ok(layers)
}

fn cause_to_end(
    draft: &Draft<'_>,
    id: GrantId,
    grant: &Grant,
    layers: &BTreeMap<GrantId, Usage>,
) -> Result<Option<&'static str>> {
    if id == OWNER_GRANT {
        return Ok(None);
    }
    if draft.losses.is_guesswork {
        return Ok(Some("it may have been revoked"));
    }
    for ancestor in grant.parent.iter().chain(&grant.via) {
        if *ancestor >= id || !draft.has(&keys::grant(*ancestor))? {
            return Ok(Some("a grant that it came from has ended"));
        }
    }
    Ok(match (&grant.role, grant.tree) {
        _ if grant.parent.is_none() => Some("it comes from no other"),
        (_, Tree::Past(epoch))
            if !draft.has(&keys::snapshot(epoch))? && !draft.has(&keys::unpinned(epoch))? =>
        {
            Some("its snapshot is lost")
        }
        (Role::Bundle { .. }, _) if !draft.has(&keys::members(id))? => Some("its list of members is lost"),
        (Role::Link(entry), _) if draft.timeline.rewind.is_none() => {
            let is_its_own = |link: Object| matches!(link.body, Body::Link { grant, .. } if grant == id);
            (!draft.object(Tree::Live, *entry)?.is_some_and(is_its_own)).then_some("its link is lost")
        }
        (Role::Fork(_), Tree::Fork { grant: fork, base }) if fork == id && base < draft.timeline.epoch => {
            // The original would show through where a record is lost, and nothing says where that is.
            let usage = keys::forked(id);
            let is_unchanged = !layers.contains_key(&id)
                && !draft.has(&usage)?
                && !draft.losses.holes.iter().any(|hole| hole.contains(&usage.raw));
            let has_lost = has_hole(draft, OBJECTS, id)
                || (has_hole(draft, XATTRS, id) && may_have_changed_xattrs(draft, grant.tree)?)
                || (has_hole(draft, ENTRIES, id) && has_hole(draft, LISTED, id));
            (draft.is_first_pass && has_lost && !is_unchanged).then_some("some changes in its fork are lost")
        }
        (Role::Fork(_), _) => Some("its fork is lost"),
        (_, Tree::Fork { grant: fork, .. })
            if draft.get(&keys::grant(fork))?.is_none_or(|it| it.tree != grant.tree) =>
        {
            Some("its fork is lost")
        }
        _ => None,
    })
}

/// Whether an object that the fork has changed counts any attribute, or shows one that it may have removed.
fn may_have_changed_xattrs(draft: &Draft<'_>, fork: Tree) -> Result<bool> {
    let index = draft.tree(fork);
    for record in index.records().scan(RawKey::first_of(OBJECTS).into_version(fork.version()), u64::MAX)? {
        let (key, value) = record?;
        let Some(object) = index::decode_stored::<Object>(&key, &value)? else { continue };
        if object.xattrs > 0
            || !index.scan(&keys::xattr(ObjectId(key.id), &[]), Until::EndOfId, 1)?.is_empty()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn has_hole(draft: &Draft<'_>, table: u8, fork: GrantId) -> bool {
    let layer = (table, Version(fork.0));
    let side = |bound: &Bound<RawKey>| match bound {
        Bound::Included(key) | Bound::Excluded(key) => Some((key.table, key.version).cmp(&layer)),
        Bound::Unbounded => None,
    };
    runs(&draft.losses.holes)
        .any(|(low, high)| side(low).is_none_or(|it| it.is_le()) && side(high).is_none_or(|it| it.is_ge()))
}

fn drop_leftovers(draft: &mut Draft<'_>) -> Result<()> {
    let mut dropped = 0;
    draft.each(USERS, |draft, key, user: User| {
        let is_named = |grant: Grant| matches!(grant.role, Role::Standing(name) if name.as_str().as_bytes() == &key.tail[..]);
        if !draft.get(&keys::grant(user.standing))?.is_some_and(is_named) {
            let name = Escaped(&key.tail);
            draft.report(format!("the grant of the user `{name}` has ended"), "removed the user, and kept their files");
            draft.set(key, None);
        }
        Ok(())
    })?;
    for table in [LAST_USES, MEMBERS, FORKS] {
        dropped += draft.remove_where(table, |draft, key, ()| {
            let grant = draft.get(&keys::grant(GrantId(key.id)))?;
            Ok(grant.is_none_or(|grant| table == FORKS && !matches!(grant.role, Role::Fork(_))))
        })?;
    }
    draft.report_count("records of grants that have ended", dropped, "dropped them");
    Ok(())
}

/// A layer whose fork has not ended in the ordinary way may hold the only copy of its files.
fn end_abandoned_forks(draft: &mut Draft<'_>, layers: &BTreeMap<GrantId, Usage>) -> Result<()> {
    for &fork in layers.keys() {
        if !draft.has(&keys::fork(fork))? && !draft.has(&keys::ended_fork(fork))? {
            draft.put(keys::ended_fork(fork), &())?;
            draft.report(format!("the fork of grant {} has lost its grant", fork.0), "ended it");
            lost_found::rescue_layer(draft, Version(fork.0))?;
        }
    }
    Ok(())
}

fn settle_forked(draft: &mut Draft<'_>, mut expected: BTreeMap<GrantId, Usage>) -> Result<()> {
    draft.read(FORKED, |key, _: Usage| _ = expected.entry(GrantId(key.id)).or_default())?;
    for (grant, usage) in expected {
        if draft.get(&keys::forked(grant))?.unwrap_or_default() != usage {
            let record = (usage != Usage::default()).then(|| index::encode(&usage)).transpose()?;
            draft.set(keys::forked(grant).raw, record);
            draft.report_once(
                format!("what forks count for in the quota of grant {} is wrong", grant.0),
                "corrected it",
            );
        }
    }
    Ok(())
}
