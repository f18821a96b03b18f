//! OPEN, which may also make the file, or reclaim what was open before a restart.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use embednfs_proto::*;
use helixfs_wire::op::{self, IfExists, NewObject, Opening};
use helixfs_wire::{
    Access, Attributes, Change, ClientRecordId, Error, Handle, Holder, Kind, Name, Operation, Settings,
};

use super::{NAMESPACE, handles};
use crate::nfs4::attributes::RawAttributes;
use crate::nfs4::bitmap::Bitmap;
use crate::nfs4::exchange::Exchange;
use crate::nfs4::state::{Client, Reservation};
use crate::nfs4::wire::{self, OWNER_LENGTH, Outcome, StateId, Status, fail, put_change, require};
use crate::rpc::xdr::{Decoder, Encoder, Garbage};

const UNCHECKED: u32 = 0;
const GUARDED: u32 = 1;
const EXCLUSIVE: u32 = 2;
const EXCLUSIVE_WITH_ATTRIBUTES: u32 = 3;

const CLAIM_NULL: u32 = 0;
const CLAIM_PREVIOUS: u32 = 1;
const CLAIM_DELEGATE_CUR: u32 = 2;
const CLAIM_DELEGATE_PREV: u32 = 3;
const CLAIM_FH: u32 = 4;
const CLAIM_DELEG_CUR_FH: u32 = 5;
const CLAIM_DELEG_PREV_FH: u32 = 6;

const NO_DELEGATION: u32 = 0;
const NO_DELEGATION_BECAUSE: u32 = 3;
const NOT_WANTED: u32 = 0;
const NOT_FOR_THIS_TYPE: u32 = 3;
const CANCELLED: u32 = 7;
const WISHES: u32 = OPEN4_SHARE_ACCESS_WANT_DELEG_MASK
    | OPEN4_SHARE_ACCESS_WANT_SIGNAL_DELEG_WHEN_RESRC_AVAIL
    | OPEN4_SHARE_ACCESS_WANT_PUSH_DELEG_WHEN_UNCONTENDED;

pub struct Arguments {
    access: u32,
    deny: u32,
    owner: Bytes,
    creation: Option<(IfExists, RawAttributes)>,
    claim: OpenClaim,
}

enum OpenClaim {
    Named(Bytes),
    Current,
    Reclaimed,
}

/// A `state_owner4`. Its client id is the session's, whatever it says.
pub fn owner(x: &mut Decoder) -> Result<Bytes, Garbage> {
    x.get::<u64>().and_then(|_| x.opaque(OWNER_LENGTH))
}

impl Arguments {
    pub fn decode(x: &mut Decoder) -> Outcome<Self> {
        let (_sequence, access, deny, owner) = (x.get::<u32>()?, x.get()?, x.get()?, owner(x)?);
        let creation = match if x.count(1)? == 1 { Some(x.get()?) } else { None } {
            None => None,
            Some(UNCHECKED) => Some((IfExists::Reuse, RawAttributes::decode(x)?)),
            Some(GUARDED) => Some((IfExists::Fail, RawAttributes::decode(x)?)),
            Some(EXCLUSIVE) => Some((IfExists::FailUnlessMadeWith(x.array()?), RawAttributes::default())),
            Some(EXCLUSIVE_WITH_ATTRIBUTES) => {
                Some((IfExists::FailUnlessMadeWith(x.array()?), RawAttributes::decode(x)?))
            }
            Some(_) => return Err(Garbage.into()),
        };
        let claim = match x.get()? {
            CLAIM_NULL => OpenClaim::Named(x.opaque(usize::MAX)?),
            CLAIM_FH => OpenClaim::Current,
            CLAIM_PREVIOUS => x.get::<u32>().map(|_delegation| OpenClaim::Reclaimed)?,
            CLAIM_DELEGATE_CUR | CLAIM_DELEG_CUR_FH => return fail(NfsStat4::BadStateid),
            CLAIM_DELEGATE_PREV | CLAIM_DELEG_PREV_FH => return fail(NfsStat4::Notsupp),
            _ => return Err(Garbage.into()),
        };
        Ok(Self { access, deny, owner, creation, claim })
    }

    /// The name, if the call fails should that exist.
    pub fn exclusive_name(&self) -> Option<&[u8]> {
        match (&self.creation, &self.claim) {
            (Some((if_exists, _)), OpenClaim::Named(name)) if *if_exists != IfExists::Reuse => Some(name),
            _ => None,
        }
    }
}

/// What an OPEN or OPEN_DOWNGRADE allows, and what it denies.
pub fn modes(access: u32, deny: u32) -> Outcome<(Access, Access)> {
    let of_bits = |bits| match bits {
        OPEN4_SHARE_DENY_NONE => Ok(Access::empty()),
        OPEN4_SHARE_ACCESS_READ => Ok(Access::READ),
        OPEN4_SHARE_ACCESS_WRITE => Ok(Access::WRITE),
        OPEN4_SHARE_ACCESS_BOTH => Ok(Access::READ | Access::WRITE),
        _ => fail(NfsStat4::Inval),
    };
    let modes = (of_bits(access & !WISHES)?, of_bits(deny)?);
    require(!modes.0.is_empty(), NfsStat4::Inval).map(|()| modes)
}

/// A client may reclaim only before its RECLAIM_COMPLETE, and take anything new only after it.
pub fn require_stage(client: &Client, reclaims: bool) -> Outcome {
    let has_reclaimed = client.has_reclaimed.load(Relaxed);
    require(has_reclaimed != reclaims, if reclaims { NfsStat4::NoGrace } else { NfsStat4::Grace })
}

/// Makes a request under this very record, and not under whichever is the client's latest.
pub async fn take<O: Operation>(
    x: &mut Exchange<'_>,
    file: Handle,
    record: ClientRecordId,
    request: O,
) -> Result<O::Output, Error> {
    x.caller.client_record = Some(record);
    let outcome = x.service.backend.ask(file.volume, &x.caller, request).await;
    x.conclude(file.volume, outcome).await
}

/// The status of a failure to take an opening or a lock.
pub fn status_of(error: Error, reclaims: bool) -> Status {
    match error {
        Error::NotOpen | Error::Denied if reclaims => NfsStat4::ReclaimBad.into(),
        Error::Denied => NfsStat4::ShareDenied.into(),
        Error::Busy(claim) if claim.holder == Holder::Mounts => NfsStat4::Grace.into(),
        other => other.into(),
    }
}

/// An opening on its way from the volume to the client.
struct Attempt {
    opening: Opening,
    record: ClientRecordId,
    /// The volume has the opening, or may have it.
    is_open: bool,
}

pub async fn open(x: &mut Exchange<'_>, arguments: Arguments) -> Outcome {
    let (client, reclaims) = (x.client()?, matches!(arguments.claim, OpenClaim::Reclaimed));
    let of_root = if arguments.creation.is_some() { NfsStat4::Rofs } else { NfsStat4::Isdir };
    let (mut object, (access, deny)) = (x.object(of_root)?, modes(arguments.access, arguments.deny)?);
    require_stage(&client, reclaims)?;

    let (mut creation, mut directory) = (None, None);
    match (&arguments.claim, &arguments.creation) {
        (OpenClaim::Named(name), Some((if_exists, given))) => {
            creation = Some((wire::name(name)?, *if_exists, given.settings(x.minor)?));
        }
        (OpenClaim::Named(name), None) => {
            let (node, above) = handles::step(x, object, wire::name(name)?).await?;
            require_file(node.attributes.kind)?;
            (object, directory, x.current) = (node.handle, Some(above), Some(node.into()));
        }
        (OpenClaim::Current, Some(_)) => return fail(NfsStat4::Inval),
        (OpenClaim::Current, None) | (OpenClaim::Reclaimed, _) => {}
    }

    let (id, record) = x.service.keeper.begin_open(&client, object, &x.caller).await?;
    x.mark_authenticated();
    let opening = Opening { id, access, deny };
    let mut attempt = Attempt { opening, record: ClientRecordId { reclaims, ..record }, is_open: false };
    let opened = async {
        let memory = client.states.lock().reserve(&arguments.owner)?;
        let change = match creation {
            Some(creation) => Some(create(x, &mut attempt, object, creation).await?),
            None => open_current(x, &mut attempt, object).await.map(|()| None)?,
        };
        let state = add_state(x, &client, &attempt, Arc::from(&arguments.owner[..]), memory).await?;
        Ok::<_, Status>((state, change))
    };
    let (state, change) = opened.await.inspect_err(|_| {
        client.note_closed(object.volume, record, attempt.is_open.then_some(id));
    })?;

    x.put_state(state);
    put_results(&mut x.results, &arguments, change, directory);
    Ok(())
}

/// Puts the results that follow the state id. A name's directory has either changed, or only been looked in.
fn put_results(
    results: &mut Encoder,
    arguments: &Arguments,
    change: Option<Change>,
    directory: Option<Attributes>,
) {
    let unchanged = directory.map_or(0, |directory| wire::version(directory.changed));
    match &change {
        Some(change) => put_change(results, change),
        None => results.put(directory.is_some()).put(unchanged).put(unchanged),
    };
    results.put(OPEN4_RESULT_LOCKTYPE_POSIX | OPEN4_RESULT_PRESERVE_UNLINKED);
    let creation = change.and(arguments.creation.as_ref());
    let set = creation.map_or(Bitmap::default(), |(_, given)| given.numbers);
    let was_there =
        change.is_some_and(|it| it.before.is_some_and(|before| before.changed == it.after.changed));
    if was_there { set.within(Bitmap::of(&[FATTR4_SIZE])) } else { set }.put(results);
    match arguments.access & OPEN4_SHARE_ACCESS_WANT_DELEG_MASK {
        OPEN4_SHARE_ACCESS_WANT_NO_PREFERENCE => results.put(NO_DELEGATION),
        OPEN4_SHARE_ACCESS_WANT_NO_DELEG => results.words([NO_DELEGATION_BECAUSE, NOT_WANTED]),
        OPEN4_SHARE_ACCESS_WANT_CANCEL => results.words([NO_DELEGATION_BECAUSE, CANCELLED]),
        _ => results.words([NO_DELEGATION_BECAUSE, NOT_FOR_THIS_TYPE]),
    };
}

/// Linux 6.1 does not know NFS4ERR_WRONG_TYPE. It opens a device or a pipe itself only if told of a symbolic link.
fn require_file(kind: Kind) -> Outcome {
    require(kind == Kind::File, if kind == Kind::Directory { NfsStat4::Isdir } else { NfsStat4::Symlink })
}

impl Attempt {
    async fn make<O: Operation>(
        &mut self,
        x: &mut Exchange<'_>,
        at: Handle,
        request: O,
    ) -> Outcome<O::Output> {
        let outcome = take(x, at, self.record, request).await;
        self.is_open =
            outcome.as_ref().err().is_none_or(|it| it.is_fault() || matches!(it, Error::Unreachable(_)));
        outcome.map_err(|error| match error {
            // The client's run at the volume has just ended, and the retry will start a new one.
            Error::Lapsed => NfsStat4::Delay.into(),
            error => status_of(error, self.record.reclaims),
        })
    }
}

async fn open_current(x: &mut Exchange<'_>, attempt: &mut Attempt, object: Handle) -> Outcome {
    let request = op::Open { object, opening: attempt.opening, truncate: false, again: false };
    match attempt.make(x, object, request).await {
        Ok((_, _, attributes)) => require_file(attributes.kind).map(|()| x.learn(attributes)),
        Err(status) if status.is(NfsStat4::Inval) => fail(NfsStat4::Symlink),
        Err(status) => Err(status),
    }
}

async fn create(
    x: &mut Exchange<'_>,
    attempt: &mut Attempt,
    directory: Handle,
    (name, if_exists, settings): (Name, IfExists, Settings),
) -> Outcome<Change> {
    let (what, open) = (NewObject::File(if_exists), Some(attempt.opening));
    let request = op::Create { directory, name: name.clone(), what, settings, open, durability: NAMESPACE };
    let made = attempt.make(x, directory, request).await;
    if if_exists == IfExists::Reuse && made.is_err_and(|status| status.is(NfsStat4::Exist)) {
        require_file(handles::step(x, directory, name).await?.0.attributes.kind)?;
    }
    let (node, change) = made?;
    x.learn_of_change(change.after);
    x.current = Some(node.into());
    Ok(change)
}

/// An owner has one state id for a file, so a further opening is merged into the first.
async fn add_state(
    x: &mut Exchange<'_>,
    client: &Client,
    new: &Attempt,
    owner: Arc<[u8]>,
    memory: Reservation,
) -> Outcome<StateId> {
    let file = x.file()?;
    loop {
        let (state, mutex) = {
            let states = &mut *client.states.lock();
            let Some(state) = states.open_by(file, &owner) else {
                return Ok(states.add_open(file, owner, new.opening, memory));
            };
            (state, states.open(state, file)?.1)
        };
        let _guard = mutex.lock().await;
        let Ok((old, _)) = client.states.lock().open(state, file) else { continue };
        let opening =
            Opening { access: old.access | new.opening.access, deny: old.deny | new.opening.deny, ..old };
        match take(x, file, new.record, op::Reshape { file, opening, absorbed: Some(new.opening.id) }).await {
            Ok(()) => {
                client.note_closed(file.volume, new.record, None);
                return client.states.lock().reshape(state, opening);
            }
            // The volume has closed the first one.
            Err(Error::Lapsed) => client.forget_open(state, true),
            Err(error) => return Err(error.into()),
        }
    }
}
