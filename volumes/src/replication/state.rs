//! One open volume's part in replication.

use std::sync::{Arc, OnceLock};

use helixfs_net::Binding;
use helixfs_store::format::{Address, MirrorRecord};
use helixfs_store::{Store, following, runs};
use helixfs_wire::{
    ArbiterId, Error, FollowReply, Leadership, PlainName, ReplicationState, Report, Result, Shipment, op,
};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::connection::Connection;
use super::pending_views::PendingViews;
use super::primary::feeds::{self, Feeds};
use super::primary::followers::{self, Followers};
use super::primary::in_sync::InSyncSet;
use super::primary::shipping;
use super::primary::unstable::UnstableObjects;
use super::role::ReplicaRole;
use crate::limits;

pub struct Replication {
    role: ReplicaRole,
    /// A primary's term stays the same for as long as it is open.
    term: u64,
    was_mirror: bool,
    followers: Arc<Followers>,
    /// Taken after the store's lock.
    in_sync: Mutex<InSyncSet>,
    /// Notified when the lease has been regained, or a mirror is no longer waited for.
    eased: Notify,
    unstable: UnstableObjects,
    feeds: Feeds,
    pending_views: PendingViews,
    /// Set on a mirror.
    primary: OnceLock<Arc<Connection>>,
}

impl Replication {
    pub fn load(store: &Store) -> Result<Self> {
        let is_mirror = following::is_following(store);
        let (records, state) = store.read(|index| Ok((followers::records(index)?, index.term_state()?)))?;
        let records = if is_mirror { &[][..] } else { &records };
        let (eased, unstable, feeds, pending_views, primary) = Default::default();
        let replication = Self {
            role: ReplicaRole::new(is_mirror),
            term: state.term,
            was_mirror: state.predecessor.is_some(),
            followers: Arc::new(Followers::new(store, records)),
            in_sync: InSyncSet::new(records, store.log.committed()).into(),
            eased,
            unstable,
            feeds,
            pending_views,
            primary,
        };
        replication.with_set(store, |_| ());
        Ok(replication)
    }

    pub fn role(&self) -> &ReplicaRole {
        &self.role
    }

    pub fn feeds(&self) -> &Feeds {
        &self.feeds
    }

    pub fn pending_views(&self) -> &PendingViews {
        &self.pending_views
    }

    /// Only a volume that has mirrors, or was one, keeps track of them.
    pub fn unstable(&self) -> Option<&UnstableObjects> {
        (self.was_mirror || self.followers.are_any()).then_some(&self.unstable)
    }

    pub(super) fn follow(&self, primary: Arc<Connection>) {
        self.primary.get_or_init(|| primary);
    }

    pub fn primary(&self) -> Result<Binding> {
        let connected = self.primary.get().and_then(|connection| connection.binding());
        connected.ok_or_else(|| Error::Unreachable("this mirror cannot reach its primary".into()))
    }

    pub fn followers(&self) -> &Arc<Followers> {
        &self.followers
    }

    /// Changes the set of mirrors in sync, and then what the log waits for and the lease.
    pub(super) fn with_set<T>(&self, store: &Store, change: impl FnOnce(&mut InSyncSet) -> T) -> T {
        let set = &mut *self.in_sync.lock();
        let (outcome, replicated) = (change(set), set.replicated());
        if !self.role.is_mirror() {
            self.role.set_lease(set.lease());
            store.log.set_replicated(replicated);
            self.eased.notify_waiters();
        }
        outcome
    }

    /// Call it before the volume serves.
    pub fn use_arbiter(&self, store: &Store) {
        self.with_set(store, |set| set.arbiter = ArbiterId::Unknown);
    }

    pub fn require_lease(&self) -> Result<()> {
        match self.role.lapse() {
            None => Ok(()),
            Some(_) if self.role.is_mirror() => Err(Error::Unreachable(
                "this mirror has no lease from its primary; check that it can reach the primary".into(),
            )),
            Some(_) => {
                let set = self.in_sync.lock();
                // Time alone can end a wait.
                let obstacle = set.obstacle();
                self.role.set_lease(set.lease());
                obstacle.map_or(Ok(()), |cause| Err(Error::Unreachable(cause)))
            }
        }
    }

    /// Why the volume has had no lease for so long that nothing waits for one any more.
    pub(super) fn lasting_lapse(&self) -> Option<Error> {
        self.role
            .lapse()
            .filter(|lapse| *lapse >= limits::LEASE_WAIT)
            .and_then(|_| self.require_lease().err())
    }

    /// As [`Replication::require_lease`], but waits out a short lapse, as after a start.
    pub async fn await_lease(&self) -> Result<()> {
        loop {
            let eased = self.eased.notified();
            match self.role.lapse().and_then(|lapse| limits::LEASE_WAIT.checked_sub(lapse)) {
                Some(left) if !self.role.is_mirror() && !self.role.has_left() && !left.is_zero() => {
                    drop(timeout(left, eased).await)
                }
                _ => return self.require_lease(),
            }
        }
    }

    pub fn leadership(&self) -> Leadership {
        let has_standby = self.in_sync.lock().has_standby();
        Leadership {
            term: self.term,
            is_waiting: self.role.lapse().is_some() || self.role.has_stepped_down(),
            has_standby,
        }
    }

    pub fn describe(&self, term: u64) -> ReplicationState {
        let set = self.in_sync.lock();
        let (synchronous, in_sync) = (set.synchronous(), set.in_sync());
        ReplicationState { term, synchronous, in_sync, arbiter: set.arbiter, waiting: set.obstacle() }
    }

    /// Call it in the transaction that stores the record. The mirror gets no lease before that is stable.
    pub fn add_mirror(&self, store: &Store, name: &PlainName, record: MirrorRecord) {
        self.followers.add(name, record.lease, &store.log);
        self.with_set(store, |set| set.add(name, record.is_synchronous));
    }

    /// Returns once the mirror is neither waited for nor serves reads.
    pub async fn dismiss_mirror(&self, store: &Store, name: &PlainName) -> Result<()> {
        self.with_set(store, |set| set.dismiss(name))?;
        self.followers.news.notify_waiters();
        let released = async {
            while self.in_sync.lock().awaited().contains(name) {
                self.eased.notified().await;
            }
        };
        let unrecorded = |_| {
            Error::invalid(
                "etcd must record that the mirror is out of sync, and does not answer; try again once it does",
            )
        };
        timeout(limits::ARBITER_LEASE, released).await.map_err(unrecorded)?;
        self.followers.wind_down(name).await
    }

    /// Fails if the mirror has been added again since it was dismissed.
    pub fn remove_mirror(&self, store: &Store, name: &PlainName) -> Result<()> {
        if self.with_set(store, |set| set.synchronous().contains(name) || set.awaited().contains(name)) {
            return Err(Error::ChangedMeanwhile);
        }
        self.followers.remove(name).map(|()| self.with_set(store, |set| set.remove(name)))
    }

    /// Answers a mirror's report. `record_views` runs if the report has views that the mirror waits for.
    pub async fn answer(
        &self,
        store: &Store,
        mirror: &PlainName,
        (report, address): (&Report, Option<String>),
        record_views: impl Future<Output = ()>,
    ) -> Result<FollowReply> {
        // Once its promise has lapsed, the mirror takes over.
        if self.with_set(store, |set| set.has_standby() && set.in_sync().contains(mirror)) {
            store.log.check_health()?;
        }
        let is_own =
            |has| store.read(|index| Ok(!runs::since(index, has, store.log.committed())?.is_empty()));
        let has = match report.has {
            Some(has) if is_own(has)? => Some(Address(has.log)),
            _ => None,
        };
        let (news, is_foreign) = (self.followers.news.notified(), report.has.is_some() && has.is_none());
        let pause = self.followers.take_report(mirror, has, report, &store.log)?;
        let is_urgent = self.with_set(store, |set| {
            set.take_report(mirror, report.standing, is_foreign, self.term).map(|()| set.is_urgent(mirror))
        })?;
        if !report.views.is_empty() {
            record_views.await;
        } else if !is_urgent && !self.followers.is_urgent(mirror) {
            let _ = timeout(pause, news).await;
        }
        let (point, nonce) =
            (feeds::current_point(store).await?, u64::from_le_bytes(helixfs_wire::random()?));
        let is_in_sync = self.with_set(store, |set| set.answer(mirror, nonce))?;
        // A successor would not know of a lease that was given after it had taken over.
        let may_lend = !self.role.has_stepped_down() && self.role.lapse().is_none();
        let others = self.followers.exchange_addresses(mirror, address)?;
        let (lease, wanted) = self.followers.answer(mirror, may_lend)?;
        Ok(FollowReply { point, lease, wanted, nonce, is_in_sync, others })
    }

    pub async fn ship(&self, store: &Store, request: &op::ReadLog) -> Result<Shipment> {
        let from = Address(request.from);
        if let Some(received) = request.received {
            let common = shipping::common_part(store, received)?;
            self.with_set(store, |set| common.map_or(Ok(()), |it| set.note_received(&request.mirror, it)))?;
            shipping::await_more(store, from, request.is_confirmed).await;
        }
        // The successor may have taken over without what a start has added since.
        let stable = store.log.stable();
        let stable = if self.role.has_stepped_down() { stable.min(store.earlier_end) } else { stable };
        shipping::read(store, request.run, from, stable)
    }

    /// Returns once neither damage nor a mirror can bring back what has just been revoked.
    pub async fn secure_revocation(&self, store: &Store) {
        let at = store.log.committed();
        self.followers.note_revocation(at);
        // The log has only one copy of the revocation. In the index it is an absence, which no damage can undo.
        store.checkpointed().await;
        self.followers.await_reached(at).await;
    }
}
