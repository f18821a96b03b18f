//! Requests that make, open and end bundles.
//!
//! A bundle's members are ended with revokers, which are hashes of their tokens. So whoever gave the bundle's maker a
//! share can end all of it, without gaining access to the other volumes.

use helixfs_store::Index;
use helixfs_store::format::{LINKED_VIEW, keys};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{
    Error, GrantId, Kind, Member, MemberRevoker, Node, Refusal, Result, Revokers, Rights, Role, Terms, Token,
};

use super::{bundle_folder, shares};
use crate::access::{Event, Lineage, View, bundles, grants};
use crate::agent::request::{Call, Growth, Scope, checked, page};

pub async fn share_member(call: Call<'_>, op: &op::ShareMember) -> Result<(Token, Node)> {
    let role = Role::Member { salt: u64::from_le_bytes(helixfs_wire::random()?) % LINKED_VIEW };
    checked::change_by_token(call, &op.token, Growth::SMALL, |transaction, giver| {
        let (id, grant) = shares::pass_on(transaction, giver, &op.path, role, &op.terms)?;
        let member = Scope::of_new(call, View::of_grant(transaction, id)?);
        let root = member.find(transaction, grant.root)?;
        if root.kind() != Kind::Directory {
            return Err(Error::NotDirectory);
        }
        Ok((call.sealer().token(id, &grant), member.node(&root)))
    })
    .await
}

pub async fn create(call: Call<'_>, op: &op::CreateBundle) -> Result<Token> {
    let Terms { expires, networks, label, .. } = op.terms.clone();
    let (terms, role) =
        (Terms { expires, networks, label, ..Rights::empty().into() }, Role::Bundle { is_closed: false });
    checked::change_by_token(call, &op.token, Growth::SMALL, |transaction, giver| {
        // A bundle's record counts in no quota, so a drop box must not make one.
        giver.require(Rights::READ)?;
        let (id, grant) = shares::pass_on(transaction, giver, &[], role, &terms)?;
        let token = call.sealer().token(id, &grant);
        bundles::store(transaction, &token, &op.members).map(|()| token)
    })
    .await
}

pub fn open(call: Call<'_>, op: &op::OpenBundle) -> Result<Vec<Member>> {
    call.core.store.read(|index| Ok(bundle_folder::Folder::of_token(call, index, &op.token)?.members))
}

pub fn revokers(call: Call<'_>, op: &op::GetRevokers) -> Result<Option<Revokers>> {
    call.core.store.read(|index| {
        // Ending something is allowed from any network, and after an expiry.
        let lineage = match Scope::view_of_token(call, index, &op.token)? {
            own if op.token.grant == op.grant => own.lineage,
            above => Scope::enter(call, above)?.descendant(index, op.grant)?,
        };
        let Role::Bundle { .. } = lineage.grant().role else { return Ok(None) };
        let token = call.sealer().token(op.grant, lineage.grant());
        let revoker =
            |it: Member| MemberRevoker { name: it.name, revoker: it.token.revoker(), address: it.address };
        let members = bundles::load(index, &token)?.into_iter().map(revoker);
        Ok(Some(Revokers { bundle: token.revoker(), members: members.collect() }))
    })
}

pub fn list(call: Call<'_>, op: &op::ListBundles) -> Result<(Vec<GrantId>, Option<GrantId>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        scope.descendant(index, op.below)?;
        page(grants::descendants(index, op.below, op.after, LISTING_PAGE)?, |&id| {
            Ok(matches!(index.require(&keys::grant(id))?.role, Role::Bundle { .. }).then_some((0, id)))
        })
    })
}

pub async fn revoke_with(call: Call<'_>, op: &op::RevokeWith) -> Result<u64> {
    let grant = op.revoker.grant;
    call.present(Some(grant));
    let enter = |index: &Index<'_>| {
        let lineage = Lineage::load(index, grant)?;
        let is_genuine = call.sealer().token(grant, lineage.grant()).revoker() == op.revoker;
        if is_genuine { Ok(lineage.grant().role.clone()) } else { Err(Refusal::Forged.into()) }
    };
    let ended = call.transact(enter, Growth::None, Durability::Stable, |transaction, role| {
        let ended = match role {
            Role::Member { .. } => grants::revoke(transaction, grant)?,
            Role::Bundle { is_closed: true } => return Ok(0),
            Role::Bundle { .. } => {
                transaction.note_revocation();
                grants::update(transaction, grant, |bundle| bundle.role = Role::Bundle { is_closed: true })
                    .map(|_| 1)?
            }
            _ => return Err(Error::invalid("only a bundle and its members have revokers")),
        };
        call.audit(Event::Revoke { by: grant, grant, ended });
        Ok(ended)
    });
    ended.await.and_then(|ended| shares::end_lapsed(call).map(|()| ended))
}
