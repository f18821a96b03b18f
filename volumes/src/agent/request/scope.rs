//! What one request may reach, and as whom. Every request starts by making one of these.

use std::sync::Arc;

use helixfs_store::format::{Content, HISTORY, LINKED_VIEW, Located, LockState, ROOT, Tree};
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::Opening;
use helixfs_wire::{
    Access, Attributes, Before, Change, Claim, Error, GrantId, Handle, Holder, Mode, Node, ObjectId, OpenId,
    Refusal, Result, Rights, Role, Stamp, Token,
};

use super::call::{Call, Growth};
use super::conflicts;
use crate::access::{Gauges, Lineage, View};
use crate::commits::in_doubt;
use crate::fs::{Inode, Subject, User, posix};
use crate::open_state::{Hold, Instance};

#[derive(Clone)]
pub struct Scope<'a> {
    pub call: Call<'a>,
    pub view: View,
    pub rights: Rights,
    /// Whom the caller claims to be, unless a grant says otherwise.
    pub user: User<'a>,
    /// These two are set for a change.
    gauges: Gauges,
    stamp: Stamp,
}

impl<'a> Scope<'a> {
    pub fn of_token(call: Call<'a>, index: &Index<'_>, token: &Token) -> Result<Self> {
        Self::enter(call, Self::view_of_token(call, index, token)?)
    }

    /// Checks the seal, and nothing more.
    pub fn view_of_token(call: Call<'_>, index: &Index<'_>, token: &Token) -> Result<View> {
        if token.volume != call.core.authority.id() {
            return Err(Refusal::UnknownVolume.into());
        }
        call.present(Some(token.grant));
        let view = View::of_grant(index, token.grant)?;
        if call.sealer().token(token.grant, view.lineage.grant()) != *token {
            return Err(Refusal::Forged.into());
        }
        Ok(view)
    }

    /// As [`Scope::view_of_token`].
    pub fn view_of_handle(call: Call<'_>, index: &Index<'_>, handle: &Handle) -> Result<View> {
        if handle.volume != call.core.authority.id() {
            return Err(Refusal::UnknownVolume.into());
        }
        call.present((handle.view.0 & LINKED_VIEW == 0).then_some(GrantId(handle.view.0)));
        let view = View::load(index, handle.view)?;
        if call.sealer().handle(view.lineage.grant(), handle.view, handle.object) != *handle {
            return Err(Refusal::Forged.into());
        }
        Ok(view)
    }

    /// The scope of a handle's view, and the object that the handle names.
    pub fn of_handle(call: Call<'a>, index: &Index<'_>, handle: &Handle) -> Result<(Self, Inode)> {
        Self::of_object(call, index, Self::view_of_handle(call, index, handle)?, handle.object)
    }

    /// The caller has shown that the request may use the view, and has reached the object through it.
    pub fn of_object(call: Call<'a>, index: &Index<'_>, view: View, id: ObjectId) -> Result<(Self, Inode)> {
        let mut scope = Self::enter(call, view)?;
        if id == HISTORY {
            scope.find(index, scope.view.root())?;
            scope.rights &= Rights::READ;
            return scope.view.snapshot_folder(index).map(|folder| (scope, folder));
        }
        scope.find(index, id).map(|inode| (scope, inode))
    }

    /// The caller has shown that the request may come this far.
    pub fn enter(call: Call<'a>, view: View) -> Result<Self> {
        view.admit(call.caller.address)?;
        match view.lineage.grant().role {
            Role::Bundle { is_closed: true } => return Err(Refusal::Revoked.into()),
            Role::Bundle { .. } => return Err(Error::Bundle),
            _ => {}
        }
        call.note_share(view.lineage.top_share());
        let scope = Self::of_new(call, view);
        let route = &scope.view.route;
        call.core
            .authority
            .uses()
            .note([route.grant, scope.giver()].into_iter().chain(route.links.iter().copied()));
        Ok(scope)
    }

    /// The scope of a grant that the request has just made, perhaps for another network than its own.
    pub fn of_new(call: Call<'a>, view: View) -> Self {
        let claimed = User::claimed(&call.caller.identity);
        let user = match view.fixed_user() {
            Some(owner) => claimed.fixed_to(owner),
            None if view.lineage.squashes_root() => claimed.squashed(),
            None => claimed,
        };
        let rights = view.rights() & call.core.replication.role().rights();
        Self { call, view, rights, user, gauges: Gauges::default(), stamp: Stamp::default() }
    }

    /// The object of a request's second handle. Its rights could differ, so it must be of this view.
    pub fn reach(&self, index: &Index<'_>, handle: &Handle) -> Result<Inode> {
        let sealer = self.call.sealer();
        if (handle.volume, handle.view) != (sealer.volume(), self.view.id) {
            return Err(Error::CrossView);
        }
        if sealer.handle(self.view.lineage.grant(), handle.view, handle.object) != *handle {
            return Err(Refusal::Forged.into());
        }
        if handle.object == HISTORY { Err(Error::ReadOnly) } else { self.find(index, handle.object) }
    }

    /// An object of the view, which no transaction in doubt has locked.
    pub fn find(&self, index: &Index<'_>, id: ObjectId) -> Result<Inode> {
        self.call.note_seen(id);
        let inode = self.held(index, id).and_then(|inode| inode.require_intact().map(|()| inode));
        let inode = self.call.blame(inode, || Subject::object(self.view.tree(), id))?;
        // A reclaim only opens or locks. If it waited, all of its client's other requests would wait too.
        if !self.call.reclaims() {
            in_doubt::require_object(index, inode.located())?;
        }
        Ok(inode)
    }

    /// A seal shows only that the object was in the share once, so every request follows parent pointers up to the
    /// share's root. That costs one lookup per level, and there is no cache to invalidate. A private object is held by
    /// its instance's holder, for as long as the original is.
    fn held(&self, index: &Index<'_>, id: ObjectId) -> Result<Inode> {
        let inode = Inode::find_hot(&index.of(self.view.tree()), id)?.ok_or(Error::Stale)?;
        if inode.private.is_some() {
            let original = self.instance_of(&inode).ok_or(Error::Stale)?.original.object;
            return self.held(index, original).map(|_| inode);
        }
        let held = self.view.holds(index, &inode)? || self.hold(&inode) != Hold::None;
        if held && !self.view.hides(id) { Ok(inode) } else { Err(Error::Stale) }
    }

    pub fn hold(&self, inode: &Inode) -> Hold {
        self.call.opens().hold(self.call.agent, self.view.id, inode.located())
    }

    /// The caller's own live instance to which a private object belongs.
    pub fn instance_of(&self, inode: &Inode) -> Option<Arc<Instance>> {
        let instance = inode.private.and_then(|_| self.call.instances().owner_of(inode.id))?;
        let is_own = (instance.agent, instance.original.view) == (self.call.agent, self.view.id);
        (is_own && instance.check().is_ok()).then_some(instance)
    }

    /// As [`Scope::instance_of`], but only for the version itself and not for what was made in it.
    pub fn version_of(&self, inode: &Inode) -> Option<Arc<Instance>> {
        self.instance_of(inode).filter(|instance| instance.id == inode.id)
    }

    /// The grant from which this one's shares descend. A login stands in for its user's.
    pub fn giver(&self) -> GrantId {
        let grant = self.view.lineage.grant();
        grant.parent.filter(|_| grant.role == Role::Login).unwrap_or(self.view.route.grant)
    }

    /// The lineage of a grant, which must be the giver's or descend from it.
    pub fn descendant(&self, index: &Index<'_>, grant: GrantId) -> Result<Lineage> {
        match Lineage::load(index, grant) {
            Ok(lineage) if lineage.includes(self.giver()) => Ok(lineage),
            Ok(_) | Err(Error::Refused(_)) => Err(Error::NotFound),
            Err(fault) => Err(fault),
        }
    }

    pub fn require(&self, wanted: Rights) -> Result<()> {
        match wanted - self.rights {
            missing if missing.is_empty() => Ok(()),
            missing if self.rights.is_read_only() && !missing.is_read_only() => Err(Error::ReadOnly),
            missing => Err(Error::MissingRights(missing)),
        }
    }

    /// Snapshots and transactions are the whole volume's, so the right `a` on a part of it is not enough.
    pub fn require_administrator(&self) -> Result<()> {
        if !self.rights.contains(Rights::ADMINISTER) {
            Err(Error::MissingRights(Rights::ADMINISTER))
        } else if self.view.root() != ROOT {
            Err(Error::invalid("that takes the right `a` on the whole volume"))
        } else {
            Ok(())
        }
    }

    /// Without the right to read, a view sees only what was made through it. That is a drop box.
    pub fn sees(&self, inode: &Inode) -> bool {
        self.rights.contains(Rights::READ) || inode.creator == self.view.id
    }

    /// Requires rights on an object that the view sees. For a private object, the instance's mode decides.
    pub fn require_on(&self, inode: &Inode, wanted: Rights) -> Result<()> {
        match inode.private {
            Some(private) if private.writable || wanted.is_empty() => Ok(()),
            Some(_) => Err(Error::NotOpen),
            None => self.require(if self.sees(inode) { wanted } else { wanted | Rights::READ }),
        }
    }

    /// Requires what reading or writing content takes: the right, and then either an opening that
    /// allows it or the mode bits.
    pub fn require_content(&self, inode: &Inode, wanted: Access, open: Option<OpenId>) -> Result<()> {
        self.require_on(inode, rights_for(wanted))?;
        match open {
            _ if inode.private.is_some() => Ok(()),
            Some(open)
                if self.call.opens().allows(
                    (inode.located(), self.call.agent, open),
                    self.view.id,
                    wanted,
                )? =>
            {
                Ok(())
            }
            // An NFS client may fill its cache through an opening for writing (RFC 8881, section 9.1.2).
            Some(_) if wanted != Access::READ || self.call.caller.client_record.is_none() => {
                Err(Error::NotOpen)
            }
            _ => posix::require_unopened(&self.user, inode, wanted)
                .and_then(|()| conflicts::require_undenied(self.call, inode.located(), wanted)),
        }
    }

    /// A file's content, if the request may read or write it now.
    pub fn content(&self, inode: &Inode, access: Access, open: Option<OpenId>) -> Result<Content> {
        let content = inode.file()?.content;
        self.require_content(inode, access, open)?;
        self.act_as(inode, if access == Access::WRITE { Mode::WriteOriginal } else { Mode::ReadCopy })?;
        Ok(content)
    }

    /// Fails as busy unless the request may act for a moment as if it had opened `inode` in `mode`.
    pub fn act_as(&self, inode: &Inode, mode: Mode) -> Result<()> {
        self.act_on(inode.located(), mode)
    }

    pub fn act_on(&self, object: Located, mode: Mode) -> Result<()> {
        let call = self.call;
        let waiter = || call.is_waiting().then(|| Claim { waiting: true, ..self.claim(mode, "") });
        call.instances().admit(object, mode, call.agent, |open| call.is_own_instance(open), waiter)
    }

    pub fn claim(&self, mode: Mode, note: &str) -> Claim {
        let (grant, user) = (self.view.route.grant, self.view.lineage.user().cloned());
        let holder = Holder::Client { grant, user, address: self.call.caller.address, note: note.to_owned() };
        Claim { mode, holder, waiting: false, non_exhaustive: () }
    }

    pub fn opened_for(&self, inode: &Inode, open: OpenId) -> Result<Access> {
        self.call.opens().access(self.call.agent, open, self.view.id, inode.located())
    }

    /// Records an opening whose mode bits have been checked, or need not be. A failed transaction
    /// does not take it back, so it comes last.
    pub fn open(&self, index: &Index<'_>, inode: &Inode, opening: Opening) -> Result<()> {
        if inode.private.is_some() {
            return Err(Error::invalid(
                "an object in an instance is open already, and cannot be opened again",
            ));
        }
        self.require(rights_for(opening.access))?;
        self.gauges.check(index)?;
        let (call, file, denies) = (self.call, inode.located(), !opening.deny.is_empty());
        if denies {
            self.require_on(inode, Rights::WRITE)?;
            self.act_as(inode, Mode::WriteOriginal)?;
        }
        if !call.reclaims() {
            conflicts::require_no_reclaim(call, file, denies)?;
        }
        let opener = (call.agent, call.caller.client_record, self.view.lineage.top_share());
        call.opens().open(opener, opening, self.view.id, file).inspect_err(|_| {
            call.note_rivals(file, call.opens().openers(file, |other| other.clashes_with(opening)));
        })?;
        call.note_taken(file, denies.then_some(LockState::Reservation));
        Ok(())
    }

    /// Runs `work` in the view's tree, and within its quotas.
    pub fn make_change<T>(
        mut self,
        transaction: &mut Transaction<'_>,
        growth: Growth,
        work: impl FnOnce(&mut Transaction<'_>, &Self) -> Result<T>,
    ) -> Result<T> {
        let outcome = transaction.within(self.view.tree(), |transaction| {
            self.begin_change(transaction, growth)?;
            let outcome = work(transaction, &self)?;
            require_space(transaction, growth)?;
            self.gauges.check(transaction).map(|()| outcome)
        });
        if let Err(Error::QuotaExceeded) = outcome {
            self.call.note_over_quota(self.view.lineage);
        }
        outcome
    }

    fn begin_change(&mut self, transaction: &Transaction<'_>, growth: Growth) -> Result<()> {
        if let fork @ Tree::Fork { .. } = self.view.tree() {
            in_doubt::require_tree(transaction, fork)?;
        }
        self.stamp = transaction.totals.stamp;
        if growth.counts_in_quotas() {
            self.gauges = Gauges::read(transaction, &self.view.lineage)?;
            if !self.rights.contains(Rights::WRITE) {
                self.gauges = std::mem::take(&mut self.gauges).with_scratch(transaction)?;
            }
        }
        Ok(())
    }

    pub fn quotas(&self) -> &Gauges {
        &self.gauges
    }

    pub fn attributes(&self, inode: &Inode) -> Attributes {
        let linked = self.view.has_links() && inode.id == self.view.root();
        inode.attributes(filesystem_of(self.call, &self.view), self.view.inode_number(inode.id), linked)
    }

    pub fn node(&self, inode: &Inode) -> Node {
        if !self.view.is_recorded {
            self.call.note_new_view(&self.view);
        }
        Node { handle: self.handle(inode), attributes: self.attributes(inode), non_exhaustive: () }
    }

    pub fn handle(&self, inode: &Inode) -> Handle {
        self.call.sealer().handle(self.view.lineage.grant(), self.view.id, inode.id)
    }

    pub fn change(&self, before: impl Into<Option<Before>>, after: &Inode) -> Change {
        Change { before: before.into(), after: self.attributes(after), stamp: self.stamp, non_exhaustive: () }
    }
}

/// Fails if the disk cannot keep what a change has added so far.
pub fn require_space(transaction: &Transaction<'_>, growth: Growth) -> Result<()> {
    let space = &transaction.log.space;
    let fits = match (growth, transaction.added_data()) {
        // What an overwrite adds to the index has been set aside with the file's data.
        (Growth::Net(1..), added) => added <= 0 || space.can_keep(added as u64),
        (Growth::Net(0), _) => !transaction.adds_to_full_disk() || space.can_keep_records(),
        (Growth::None | Growth::Bytes(_), _) => true,
    };
    if fits { Ok(()) } else { Err(Error::NoSpace) }
}

pub fn filesystem_of(call: Call<'_>, view: &View) -> u64 {
    u128::from_le_bytes(call.core.authority.id().0) as u64 ^ view.route.grant.0
}

pub fn rights_for(access: Access) -> Rights {
    if access.contains(Access::WRITE) { Rights::WRITE } else { Rights::empty() }
}
