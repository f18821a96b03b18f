//! Which mirrors a primary waits for, and until when it knows that none has taken its place.
//!
//! A mirror is waited for before anyone is told that it is in sync, and until it has been recorded as out of sync. The
//! arbiter keeps that record, or else the mirror itself. So whichever mirror is taken to be in sync has every change that
//! was acknowledged.
//!
//! Each report of a mirror promises not to take over for a while. The primary serves only while it has that promise from
//! every mirror in sync. Of any other mirror it needs the promise or the arbiter's word, if it has an arbiter.

use std::collections::BTreeMap;
use std::time::Duration;

use helixfs_store::Moment;
use helixfs_store::format::{Address, MirrorRecord};
use helixfs_wire::{ArbiterId, Error, MirrorStanding, PlainName, Result};

use crate::limits;

pub struct InSyncSet {
    members: BTreeMap<PlainName, Member>,
    pub arbiter: ArbiterId,
    /// The mirrors in the arbiter's record, as far as is known.
    recorded: Vec<PlainName>,
    confirmed_until: Moment,
    started: Moment,
    /// The commit by which this start has skipped the object ids that an earlier one may have given out.
    first_commit: Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Out,
    /// It is waited for, and is in sync once the log is stable up to this address.
    Joining(Address),
    In,
    /// It is waited for until it has been recorded as out of sync.
    Leaving,
}

/// The volume has yet to store that it waits for the mirror.
const UNSTORED: Stage = Stage::Joining(Address(u64::MAX));

struct Member {
    is_synchronous: bool,
    stage: Stage,
    received: Address,
    heard: Option<Moment>,
    promised_until: Moment,
    last_reply: Option<Reply>,
    needs_fill: bool,
    /// It has changes that were acknowledged and that this primary has lost, so it is never given up unasked.
    is_ahead: bool,
    /// The oldest address that it has been seen to lack, and when.
    lacks: Option<(Address, Moment)>,
}

#[derive(Clone, Copy)]
struct Reply {
    nonce: u64,
    sent: Moment,
    is_in_sync: Option<bool>,
}

/// What the log has, for comparing mirrors with.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The end of a recent commit, which has been offered to the mirrors.
    pub offered: Address,
    pub stable: Address,
}

impl Member {
    fn new(is_synchronous: bool, stage: Stage, now: Moment) -> Self {
        Self {
            is_synchronous,
            stage,
            received: Address(0),
            heard: None,
            promised_until: now,
            last_reply: None,
            needs_fill: false,
            is_ahead: false,
            lacks: None,
        }
    }

    fn is_awaited(&self) -> bool {
        self.stage != Stage::Out
    }

    /// For how long it has been silent or has lacked some change.
    fn delay(&self, started: Moment) -> Duration {
        let lag = self.lacks.map_or(Duration::ZERO, |(_, since)| since.elapsed());
        self.heard.unwrap_or(started).elapsed().max(lag)
    }
}

impl InSyncSet {
    /// `committed` is beyond all that an earlier start has acknowledged.
    pub fn new(records: &[(PlainName, MirrorRecord)], committed: Address) -> Self {
        let now = Moment::now();
        let members = BTreeMap::from_iter(records.iter().map(|(name, record)| {
            let stage = if record.is_awaited { Stage::Joining(committed) } else { Stage::Out };
            (name.clone(), Member::new(record.is_synchronous, stage, now))
        }));
        Self {
            members,
            arbiter: ArbiterId::None,
            recorded: Vec::new(),
            confirmed_until: now,
            started: now,
            first_commit: committed,
        }
    }

    fn has_arbiter(&self) -> bool {
        self.arbiter != ArbiterId::None
    }

    fn member(&mut self, name: &PlainName) -> Result<&mut Member> {
        self.members.get_mut(name).ok_or(Error::NotFound)
    }

    fn names(&self, is_meant: impl Fn(&PlainName, &Member) -> bool) -> Vec<PlainName> {
        self.members.iter().filter(|(name, it)| is_meant(name, it)).map(|(name, _)| name.clone()).collect()
    }

    pub fn add(&mut self, name: &PlainName, is_synchronous: bool) {
        let now = Moment::now();
        if self.members.is_empty() {
            // No promotion of the new mirror can finish before this.
            self.confirmed_until = now.after(limits::ARBITER_LEASE);
        }
        let new = || Member { heard: Some(now), needs_fill: true, ..Member::new(true, Stage::Out, now) };
        let member = self.members.entry(name.clone()).or_insert_with(new);
        (member.is_synchronous, member.is_ahead) = (is_synchronous, false);
    }

    /// The operator gives a mirror up. Without an arbiter, that is all the record there is.
    pub fn dismiss(&mut self, name: &PlainName) -> Result<()> {
        let (has_arbiter, member) = (self.has_arbiter(), self.member(name)?);
        member.stage = if has_arbiter && member.is_awaited() { Stage::Leaving } else { Stage::Out };
        (member.is_synchronous, member.is_ahead) = (false, false);
        member.heard.get_or_insert_with(Moment::now);
        Ok(())
    }

    pub fn remove(&mut self, name: &PlainName) {
        self.members.remove(name);
    }

    /// The end of the last commit that all awaited mirrors have.
    pub fn replicated(&self) -> Option<Address> {
        self.members.values().filter(|member| member.is_awaited()).map(|member| member.received).min()
    }

    fn lease_from(&self, member: &Member) -> Moment {
        match (member.is_awaited(), self.has_arbiter()) {
            (true, _) if member.received < self.first_commit => self.started,
            // It confirms nothing more before the arbiter has recorded it as out of sync.
            (true, true) if member.needs_fill => member.promised_until.min(self.confirmed_until),
            (true, _) => member.promised_until,
            (false, true) => member.promised_until.max(self.confirmed_until),
            // A successor that is in reach announces itself within this time.
            _ if member.heard.is_none() && self.started.elapsed() < limits::MIRROR_PROMISE => self.started,
            _ => Moment::NEVER,
        }
    }

    pub fn lease(&self) -> Moment {
        self.members.values().map(|member| self.lease_from(member)).min().unwrap_or(Moment::NEVER)
    }

    /// Why there is no lease, and what to do about it.
    pub fn obstacle(&self) -> Option<String> {
        let (name, member) = self.members.iter().find(|(_, it)| self.lease_from(it) <= Moment::now())?;
        let drop = format!("`helixfs mirror remove VOLUME {name}`");
        Some(match self.has_arbiter() {
            _ if member.is_ahead => format!(
                "the volume has lost changes that its mirror {name} has; promote that mirror, or give them up with {drop}"
            ),
            true => format!(
                "the volume waits for its mirror {name} or for etcd to confirm that it is still the primary; check that the server can reach one"
            ),
            false => format!(
                "the volume waits for its mirror {name}; bring that back or, if it has not been promoted, go on alone with {drop}"
            ),
        })
    }

    /// `is_foreign` says that the mirror's copy is not of this primary's history.
    pub fn take_report(
        &mut self,
        name: &PlainName,
        standing: MirrorStanding,
        is_foreign: bool,
        term: u64,
    ) -> Result<()> {
        let (arbiter, member) = (self.arbiter, self.member(name)?);
        if member.is_synchronous {
            arbiter.pair_with(standing.arbiter)?;
            let was_in_sync = member.is_awaited() || standing.is_in_sync;
            member.is_ahead = is_foreign && was_in_sync && standing.term >= term;
        }
        if member.is_ahead {
            member.stage = UNSTORED;
            return Err(Error::invalid(
                "the primary has lost changes that this mirror has; promote it, or add it again with --refill",
            ));
        }
        (member.heard, member.needs_fill) = (Some(Moment::now()), standing.needs_fill || is_foreign);
        if let Some(reply) = member.last_reply.filter(|reply| reply.nonce == standing.nonce) {
            member.promised_until = reply.sent.after(limits::MIRROR_PROMISE);
            if reply.is_in_sync == Some(false) && member.stage == Stage::Leaving && arbiter == ArbiterId::None
            {
                member.stage = Stage::Out;
            }
        }
        Ok(())
    }

    /// Whether the reply to a mirror's report must not wait.
    pub fn is_urgent(&self, name: &PlainName) -> bool {
        self.members.get(name).is_none_or(|member| {
            let told = member.last_reply.map(|reply| reply.is_in_sync);
            member.promised_until <= Moment::now() || told != Some(self.status_of(member))
        })
    }

    fn status_of(&self, member: &Member) -> Option<bool> {
        match member.stage {
            Stage::In => Some(true),
            Stage::Joining(_) => None,
            Stage::Leaving if self.has_arbiter() => None,
            Stage::Leaving | Stage::Out => Some(false),
        }
    }

    /// Returns whether the mirror is told that it is in sync.
    pub fn answer(&mut self, name: &PlainName, nonce: u64) -> Result<Option<bool>> {
        let is_in_sync = self.members.get(name).and_then(|member| self.status_of(member));
        self.member(name)?.last_reply = Some(Reply { nonce, sent: Moment::now(), is_in_sync });
        Ok(is_in_sync)
    }

    pub fn note_received(&mut self, name: &PlainName, received: Address) -> Result<()> {
        let member = self.member(name)?;
        member.received = if member.is_awaited() { member.received.max(received) } else { received };
        member.lacks.take_if(|(address, _)| *address <= received);
        Ok(())
    }

    /// Moves members on to their next stage. Returns those that have begun to join, for which [`InSyncSet::note_stored`]
    /// must follow, and whether any mirror has something new to hear.
    pub fn review(&mut self, Progress { offered, stable }: Progress) -> (Vec<PlainName>, bool) {
        let (mut joining, mut has_news, now) = (Vec::new(), false, Moment::now());
        // A mirror that joined while the arbiter is down could not be given up again.
        let may_join = !self.has_arbiter() || now < self.confirmed_until;
        let has_arbiter = self.has_arbiter();
        for (name, member) in &mut self.members {
            if member.lacks.is_none() && member.received < offered {
                member.lacks = Some((offered, now));
            }
            let (delay, is_fit) = (member.delay(self.started), member.is_synchronous && !member.needs_fill);
            let is_silent = member.heard.unwrap_or(self.started).elapsed() > limits::MIRROR_DELAY;
            let is_close = member.heard.is_some()
                && member.received >= self.first_commit
                && !is_silent
                && member.lacks.is_none_or(|(_, since)| since.elapsed() < limits::JOINING_LAG);
            let next = match member.stage {
                stage if member.is_ahead => stage,
                Stage::Out if is_fit && is_close && may_join && now < member.promised_until => UNSTORED,
                // Without an arbiter, a mirror that is silent cannot be told, and so loses nothing by coming back.
                Stage::Joining(_) | Stage::In if is_fit && is_silent && !has_arbiter => member.stage,
                Stage::Joining(_) | Stage::In if !is_fit || delay > limits::MIRROR_DELAY => Stage::Leaving,
                Stage::Joining(since) if since <= stable => Stage::In,
                stage => stage,
            };
            if is_silent && !has_arbiter {
                member.lacks = None;
            }
            joining.extend((next == UNSTORED && !member.is_ahead).then(|| name.clone()));
            has_news |= std::mem::replace(&mut member.stage, next) != next;
        }
        (joining, has_news)
    }

    /// The commit that ends at `committed` has recorded that these mirrors are waited for.
    pub fn note_stored(&mut self, names: &[PlainName], committed: Address) {
        let named = self.members.iter_mut().filter(|(name, _)| names.contains(name));
        for (_, member) in named.filter(|(_, it)| it.stage == UNSTORED && !it.is_ahead) {
            member.stage = Stage::Joining(committed);
        }
    }

    /// The arbiter's record has been read. Whoever it names is waited for, whatever the volume's own records say.
    pub fn note_recorded(&mut self, recorded: &[PlainName]) {
        self.recorded = recorded.into();
        for (_, member) in
            self.members.iter_mut().filter(|(name, it)| recorded.contains(name) && !it.is_awaited())
        {
            member.stage = Stage::Leaving;
        }
    }

    /// What the arbiter's record should name, and the mirrors that leave by its being written.
    pub fn to_record(&self) -> (Vec<PlainName>, Vec<PlainName>) {
        let stays = |name: &PlainName, it: &Member| match it.stage {
            Stage::Joining(_) => self.recorded.contains(name),
            stage => stage == Stage::In,
        };
        (self.names(stays), self.names(|_, it| it.stage == Stage::Leaving))
    }

    pub fn differs_from_record(&self) -> bool {
        let (in_sync, leaving) = self.to_record();
        !leaving.is_empty() || in_sync != self.recorded
    }

    /// At some time after `asked`, the arbiter's record named this primary and `in_sync`.
    pub fn note_confirmed(&mut self, asked: Moment, in_sync: Vec<PlainName>, left: &[PlainName]) {
        (self.confirmed_until, self.recorded) = (asked.after(limits::ARBITER_LEASE), in_sync);
        let named = self.members.iter_mut().filter(|(name, _)| left.contains(name));
        named.filter(|(_, it)| it.stage == Stage::Leaving).for_each(|(_, it)| it.stage = Stage::Out);
    }

    pub fn awaited(&self) -> Vec<PlainName> {
        self.names(|_, member| member.is_awaited())
    }

    pub fn synchronous(&self) -> Vec<PlainName> {
        self.names(|_, member| member.is_synchronous)
    }

    /// The mirrors that could take over now.
    pub fn in_sync(&self) -> Vec<PlainName> {
        self.names(|name, member| match self.has_arbiter() {
            true => self.recorded.contains(name) || (member.stage == Stage::In && !self.is_confirmed()),
            // It has not been heard from since the start, and may even have been promoted.
            false if member.heard.is_none() => member.is_awaited(),
            false => {
                member.stage == Stage::In
                    && member.last_reply.is_some_and(|reply| reply.is_in_sync == Some(true))
            }
        })
    }

    fn is_confirmed(&self) -> bool {
        Moment::now() < self.confirmed_until
    }

    pub fn has_standby(&self) -> bool {
        self.has_arbiter() && self.members.values().any(|member| member.is_synchronous)
    }
}
