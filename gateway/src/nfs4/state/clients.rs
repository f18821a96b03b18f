//! The table of clients and their sessions (RFC 8881, sections 18.35 and 18.36).

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use embednfs_proto::NfsStat4;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use helixfs_net::pipeline::Peer;
use helixfs_wire::limits::COURTESY;
use helixfs_wire::random;
use parking_lot::Mutex;
use tokio::time::MissedTickBehavior;

use super::{Bounds, Client, EndReason, LeaseState, Principal, Session};
use crate::limits;
use crate::nfs4::wire::{Outcome, fail, require};

pub struct Clients {
    lease: Duration,
    table: Mutex<Table>,
    /// Changed only under the table's lock.
    sessions: DashMap<[u8; 16], Arc<Session>, RandomState>,
}

#[derive(Default)]
struct Table {
    by_id: HashMap<u64, Record>,
    by_principal: HashMap<Principal, Vec<u64>>,
    /// The clients that were unauthenticated when this was last pruned, oldest first.
    unauthenticated: Vec<Arc<Client>>,
    /// The latest connections that have shown a client id of another gateway, or of an earlier start.
    returning: VecDeque<Weak<Peer>>,
}

struct Record {
    client: Arc<Client>,
    sessions: Vec<Arc<Session>>,
    /// The number and the result of its latest CREATE_SESSION. The first one confirms it.
    confirmed: Option<(u32, [u8; 16], Bounds)>,
}

impl Record {
    fn next_number(&self) -> u32 {
        self.confirmed.map_or(1, |(number, ..)| number.wrapping_add(1))
    }

    fn is_busy(&self) -> bool {
        !self.sessions.is_empty() || !self.client.states.lock().is_empty()
    }

    /// Whether this is another machine with the same name and address, and not the one at `peer` before its restart.
    fn is_namesake(&self, peer: &Arc<Peer>) -> bool {
        self.sessions.iter().any(|session| session.is_in_use_apart_from(peer))
    }
}

impl Table {
    fn of(&self, principal: Principal) -> impl Iterator<Item = &Record> {
        self.by_principal.get(&principal).into_iter().flatten().filter_map(|id| self.by_id.get(id))
    }

    fn find(&self, id: u64, peer: &Peer) -> Outcome<&Record> {
        let record = self.by_id.get(&id).filter(|record| record.client.address == peer.address);
        record.ok_or(NfsStat4::StaleClientid.into())
    }

    /// If there are too many unauthenticated clients, picks the oldest of the source that has the most.
    fn surplus_unauthenticated(&mut self) -> Option<u64> {
        if self.unauthenticated.len() >= limits::UNAUTHENTICATED_CLIENTS {
            self.unauthenticated.retain(|client| !client.memory.is_authenticated() && !client.has_ended());
        }
        let crowd = Some(&self.unauthenticated).filter(|it| it.len() >= limits::UNAUTHENTICATED_CLIENTS)?;
        let mut counts = HashMap::<_, usize>::default();
        crowd.iter().for_each(|client| *counts.entry(client.source).or_default() += 1);
        let (at, _) = crowd.iter().enumerate().rev().max_by_key(|(_, client)| counts[&client.source])?;
        Some(self.unauthenticated.remove(at).id)
    }
}

impl Clients {
    pub fn new(lease: Duration) -> Arc<Self> {
        Arc::new(Self { lease, table: Mutex::default(), sessions: DashMap::default() })
    }

    pub fn session(&self, id: [u8; 16], peer: &Peer) -> Option<Arc<Session>> {
        let session = self.sessions.get(&id)?;
        (session.client.address == peer.address).then(|| Arc::clone(&session))
    }

    /// EXCHANGE_ID. Returns the client's id, the number of its next CREATE_SESSION, and whether it is confirmed.
    pub fn exchange_id(
        &self,
        who @ (principal, verifier, uid): (Principal, [u8; 8], u32),
        is_update: bool,
        peer: &Arc<Peer>,
    ) -> Outcome<(u64, u32, bool)> {
        let table = &mut *self.table.lock();
        // A floating address has taken the client elsewhere and back. It reclaims what it had there.
        let position = table.returning.iter().position(|other| other.as_ptr() == Arc::as_ptr(peer));
        if !is_update && position.and_then(|at| table.returning.remove(at)).is_some() {
            let stale = table.of(principal).find(|it| (it.client.verifier, it.client.uid) == (verifier, uid));
            stale.map(|it| it.client.id).inspect(|id| self.remove(table, *id, EndReason::VolumeRestarted));
        }
        let related = table
            .of(principal)
            .filter(|record| record.client.verifier == verifier || !record.is_namesake(peer));
        let confirmed = related.filter(|record| record.confirmed.is_some());
        let mut replaced = Vec::new();
        match confirmed.max_by_key(|record| record.client.verifier == verifier) {
            Some(known) if (known.client.verifier, known.client.uid) == (verifier, uid) => {
                return Ok((known.client.id, known.next_number(), true));
            }
            Some(known) if is_update && known.client.verifier != verifier => return fail(NfsStat4::NotSame),
            Some(_) if is_update => return fail(NfsStat4::Perm),
            None if is_update => return fail(NfsStat4::Noent),
            Some(known) if known.client.uid != uid => {
                require(!known.is_busy(), NfsStat4::ClidInuse)?;
                replaced.push(known.client.id);
            }
            // The client has restarted. Its earlier record goes when the new one is confirmed.
            Some(_) | None => {}
        }
        replaced.extend(table.of(principal).filter(|it| it.confirmed.is_none()).map(|it| it.client.id));
        replaced.extend(table.surplus_unauthenticated());
        replaced.into_iter().for_each(|id| self.remove(table, id, EndReason::Final));

        let client = Client::new(u64::from_le_bytes(random()?), who, peer);
        let id = client.id;
        table.by_principal.entry(principal).or_default().push(id);
        table.unauthenticated.push(Arc::clone(&client));
        table.by_id.insert(id, Record { client, sessions: Vec::new(), confirmed: None });
        Ok((id, 1, false))
    }

    /// CREATE_SESSION. `bounds` holds the limits that have been agreed on.
    pub fn create_session(
        &self,
        (id, number, uid): (u64, u32, u32),
        bounds: Outcome<Bounds>,
        peer: &Arc<Peer>,
    ) -> Outcome<([u8; 16], Bounds)> {
        let table = &mut *self.table.lock();
        if !table.by_id.contains_key(&id) {
            table.returning.truncate(limits::UNAUTHENTICATED_CLIENTS);
            table.returning.push_front(Arc::downgrade(peer));
        }
        let record = table.find(id, peer)?;
        if let Some((_, session, bounds)) = record.confirmed.filter(|(latest, ..)| *latest == number) {
            return Ok((session, bounds));
        }
        let (client, is_new) = (Arc::clone(&record.client), record.confirmed.is_none());
        require(!is_new || client.uid == uid, NfsStat4::ClidInuse)?;
        require(number == record.next_number(), NfsStat4::SeqMisordered)?;
        let session = Session::new(random()?, Arc::clone(&client), bounds?, peer).ok_or(NfsStat4::Nospc)?;
        if is_new {
            let earlier = table.of(client.principal).filter(|it| it.client.id != id && !it.is_namesake(peer));
            let earlier = Vec::from_iter(earlier.map(|record| record.client.id));
            earlier.into_iter().for_each(|id| self.remove(table, id, EndReason::Final));
        }
        client.renew_lease(peer);
        let record = table.by_id.get_mut(&id).ok_or(NfsStat4::StaleClientid)?;
        record.confirmed = Some((number, session.id, session.bounds));
        record.sessions.push(Arc::clone(&session));
        self.sessions.insert(session.id, Arc::clone(&session));
        Ok((session.id, session.bounds))
    }

    pub fn destroy_session(&self, session: &Session) {
        let table = &mut *self.table.lock();
        self.sessions.remove(&session.id);
        if let Some(record) = table.by_id.get_mut(&session.client.id) {
            record.sessions.retain(|other| other.id != session.id);
        }
    }

    pub fn destroy_client(&self, id: u64, peer: &Peer) -> Outcome {
        let table = &mut *self.table.lock();
        require(!table.find(id, peer)?.is_busy(), NfsStat4::ClientidBusy)?;
        self.remove(table, id, EndReason::Final);
        Ok(())
    }

    pub fn end(&self, client: &Client, end_reason: EndReason) {
        self.remove(&mut self.table.lock(), client.id, end_reason);
    }

    fn remove(&self, table: &mut Table, id: u64, end_reason: EndReason) {
        let Some(Record { client, sessions, .. }) = table.by_id.remove(&id) else { return };
        sessions.iter().for_each(|session| drop(self.sessions.remove(&session.id)));
        let namesakes = table.by_principal.entry(client.principal).or_default();
        namesakes.retain(|other| *other != id);
        if namesakes.is_empty() {
            table.by_principal.remove(&client.principal);
        }
        client.lease_state.send_replace(LeaseState::Ended(end_reason));
    }

    /// Lets the leases of silent clients expire, for as long as it is polled. It counts ticks and not time, so that a
    /// gateway which was itself paused does not take that for its clients' silence.
    pub async fn watch_leases(&self) {
        let tick = (self.lease / limits::LEASE_TICKS).min(Duration::from_secs(1));
        let [lease, courtesy] =
            [self.lease, self.lease + COURTESY].map(|it| it.div_duration_f64(tick).ceil() as u32);
        let mut ticks = tokio::time::interval(tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.count_silence(lease, courtesy);
        }
    }

    /// Both bounds are in ticks.
    fn count_silence(&self, lease: u32, courtesy: u32) {
        let (table, mut expired, mut ending) = (&mut *self.table.lock(), Vec::new(), Vec::new());
        for Record { client, .. } in table.by_id.values() {
            let silence =
                if client.running_calls.load(Relaxed) > 0 { 0 } else { client.silence.fetch_add(1, Relaxed) };
            client.set_expired(silence >= lease);
            if silence >= courtesy || (silence >= lease && client.states.lock().is_empty()) {
                ending.push(client.id);
            } else if silence >= lease {
                expired.push((client.memory.charged(), silence, client.id));
            }
        }
        expired.sort_unstable();
        let mut kept_bytes = 0;
        let surplus = expired.into_iter().skip_while(|(bytes, ..)| {
            kept_bytes += bytes;
            kept_bytes <= limits::EXPIRED_CLIENT_BYTES
        });
        ending
            .into_iter()
            .chain(surplus.map(|(.., id)| id))
            .for_each(|id| self.remove(table, id, EndReason::Final));
        table.unauthenticated.retain(|client| !client.memory.is_authenticated() && !client.has_ended());
    }
}
