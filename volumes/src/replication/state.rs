//! One open volume's part in replication.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_net::Binding;
use helixfs_store::format::Address;
use helixfs_store::{Store, following, runs};
use helixfs_wire::{Error, FollowReply, PlainName, Report, Result};

use super::connection::Connection;
use super::pending_views::PendingViews;
use super::primary::feeds::{self, Feeds};
use super::primary::followers::Followers;
use super::role::{Moment, ReplicaRole};
use crate::limits;

pub struct Replication {
    role: ReplicaRole,
    followers: Arc<Followers>,
    feeds: Feeds,
    pending_views: PendingViews,
    /// Set on a mirror.
    primary: OnceLock<Arc<Connection>>,
    /// The server has an arbiter, from which the volume needs a lease while it has mirrors.
    is_fenced: AtomicBool,
}

impl Replication {
    pub fn load(store: &Store, is_primary: bool) -> Result<Self> {
        let (role, followers) =
            (ReplicaRole::new(following::is_following(store)), Followers::load(store, is_primary)?);
        let (feeds, pending_views, primary, is_fenced) = Default::default();
        Ok(Self { role, followers: Arc::new(followers), feeds, pending_views, primary, is_fenced })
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

    /// From now on, a volume that has mirrors serves only while the arbiter confirms its term.
    pub fn fence(&self) {
        self.is_fenced.store(true, SeqCst);
        if self.followers.are_any() {
            self.role.start_needing_lease(Moment::now());
        }
    }

    /// Call this once the mirror's record is stable.
    pub fn add_mirror(&self, store: &Store, name: &PlainName, lease: Duration) {
        self.followers.add(name, lease, &store.log);
        if self.is_fenced.load(SeqCst) {
            // No promotion of the new mirror can finish before this lease ends.
            self.role.start_needing_lease(Moment::now().after(limits::PRIMARY_LEASE));
        }
    }

    /// Answers a mirror's report. `record_views` runs if the report has views that the mirror waits for.
    pub async fn answer(
        &self,
        store: &Store,
        mirror: &PlainName,
        report: &Report,
        record_views: impl Future<Output = ()>,
    ) -> Result<FollowReply> {
        let is_own =
            |has| store.read(|index| Ok(!runs::since(index, has, store.log.committed())?.is_empty()));
        let has = match report.has {
            Some(has) if is_own(has)? => Some(Address(has.log)),
            _ => None,
        };
        let news = self.followers.news.notified();
        let pause = self.followers.take_report(mirror, has, report, &store.log)?;
        if !report.views.is_empty() {
            record_views.await;
        } else if !self.followers.is_urgent(mirror) {
            let _ = tokio::time::timeout(pause, news).await;
        }
        let point = feeds::current_point(store).await?;
        // A successor would not know of a lease that was given after it had taken over.
        let (lease, wanted) =
            if self.role.has_stepped_down() { Default::default() } else { self.followers.answer(mirror)? };
        Ok(FollowReply { point, lease, wanted })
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
