//! Requests that make, list and revoke grants.

use helixfs_protocol::limits::{GRANT_NETWORKS, LABEL_LENGTH, LISTING_PAGE};
use helixfs_protocol::op::{self, Durability};
use helixfs_protocol::{Error, GrantId, GrantInfo, Result, Rights, Terms, Timestamp, Token};

use super::scope::Scope;
use super::{Call, Growth};
use crate::format::keys;
use crate::grants::{self, Lineage};
use crate::index::Index;
use crate::objects::Inode;
use crate::{directories, lapses, limits};

pub async fn share(call: Call<'_>, op: op::Share) -> Result<Token> {
    let enter = |index: &Index| Scope::of_token(call, index, &op.token);
    call.transact(enter, Growth::SMALL, Durability::Stable, |transaction, scope| {
        check_terms(&scope, &op.terms)?;
        let root = scope.resolve(transaction, &op.path)?;
        let (id, grant) = grants::create(transaction, Some(&scope.lineage), root.id, op.terms)?;
        Ok(call.core.sealer.token(id, &grant))
    })
    .await
}

fn check_terms(scope: &Scope<'_>, terms: &Terms) -> Result<()> {
    let needed = if terms.export.is_some() { terms.rights | Rights::ADMINISTER } else { terms.rights };
    if !scope.rights.contains(needed) {
        return Err(Error::MissingRights(needed - scope.rights));
    }
    if let Some((fixed, _)) =
        scope.lineage.fixed_user().zip(terms.user).filter(|(fixed, asked)| fixed != asked)
    {
        return Err(Error::Invalid(format!("the share is fixed to the user {fixed}, and passes that on")));
    }
    if terms.expires.is_some_and(|end| !end.is_valid() || end <= Timestamp::now()) {
        return Err(Error::invalid("the expiry is not in the future"));
    }
    if terms.label.len().max(terms.export.as_ref().map_or(0, String::len)) > LABEL_LENGTH {
        return Err(Error::Invalid(format!("a label has at most {LABEL_LENGTH} bytes")));
    }
    if terms.networks.len() > GRANT_NETWORKS {
        return Err(Error::Invalid(format!("a grant has at most {GRANT_NETWORKS} networks")));
    }
    Ok(())
}

pub fn list(call: Call<'_>, op: &op::ListGrants) -> Result<(Vec<GrantInfo>, Option<GrantId>)> {
    call.core.store.read(|index| {
        let scope = Scope::of_token(call, index, &op.token)?;
        let top = scope.resolve(index, &op.path)?.id;
        let ids = grants::descendants(index, scope.grant(), op.after, LISTING_PAGE)?;
        let (mut page, mut path_bytes) = (Vec::new(), 0);
        for &id in &ids {
            let (info, root) = describe(index, &scope, id)?;
            // A grant whose root has gone is listed at the top, so that it can be found and revoked.
            let below = |root: Inode| directories::is_within(index, &root, top);
            if top == scope.lineage.grant().root || root.map_or(Ok(false), below)? {
                path_bytes += info.path.as_ref().map_or(0, Vec::len);
                page.push(info);
            }
            if path_bytes > limits::GRANT_PAGE_BYTES {
                return Ok((page, Some(id)));
            }
        }
        Ok((page, ids.last().copied().filter(|_| ids.len() == LISTING_PAGE)))
    })
}

fn describe(index: &Index, scope: &Scope<'_>, id: GrantId) -> Result<(GrantInfo, Option<Inode>)> {
    let grant = index.require(&keys::grant(id))?;
    let root = Inode::find(index, grant.root)?;
    let top = scope.lineage.grant().root;
    let path = match &root {
        Some(root) if root.id == top || scope.rights.contains(Rights::READ) => {
            directories::path_from(index, top, root)?
        }
        _ => None,
    };
    let parent = grant.parent.unwrap_or(id);
    Ok((GrantInfo { id, parent, root: grant.root, path, created: grant.created, terms: grant.terms }, root))
}

pub async fn revoke(call: Call<'_>, op: op::Revoke) -> Result<u64> {
    let enter = |index: &Index| Scope::of_token(call, index, &op.token);
    let count = call.transact(enter, Growth::None, Durability::Stable, |transaction, scope| {
        match Lineage::load(transaction, op.grant) {
            Ok(target) if target.includes(scope.grant()) => grants::revoke(transaction, op.grant),
            Ok(_) | Err(Error::Refused(_)) => Err(Error::NotFound),
            Err(fault) => Err(fault),
        }
    });
    let count = count.await?;
    lapses::end_lapsed(&call.core.store, &call.core.opens)?;
    Ok(count)
}
