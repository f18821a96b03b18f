//! The procedures of NFSv3.

use helixfs_wire::op::{self, Durability, Expect, IfExists, NewObject};
use helixfs_wire::{Device, Error, Handle, Kind, Name, Settings, limits};
use nfsserve::nfs;
use nfsserve::nfs::{ftype3, nfsstat3, nfstime3};

use super::exchange::Exchange;
use super::listing;
use super::wire::{self, Fault, put_change, put_optional_attributes};
use crate::backend::require_one_volume;
use crate::bundles;
use crate::rpc::xdr::Decoder;

const UNSTABLE: u32 = 0;
const FILE_SYNC: u32 = 2;

/// NFSv3 has no call that makes these changes stable later.
const NAMESPACE: Durability = Durability::StableUnlessScratch;

const UNCHECKED: u32 = 0;
const GUARDED: u32 = 1;
const EXCLUSIVE: u32 = 2;

const ACCESS_READ: u32 = 0x01;
const ACCESS_LOOKUP: u32 = 0x02;
const ACCESS_MODIFY: u32 = 0x04;
const ACCESS_EXTEND: u32 = 0x08;
const ACCESS_DELETE: u32 = 0x10;
const ACCESS_EXECUTE: u32 = 0x20;

const PREFERRED_MULTIPLE: u32 = 4096;
const PREFERRED_LISTING: u32 = 128 << 10;

/// In the order of their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, num_derive::FromPrimitive)]
pub enum Procedure {
    Null,
    GetAttr,
    SetAttr,
    Lookup,
    Access,
    ReadLink,
    Read,
    Write,
    Create,
    MkDir,
    Symlink,
    MkNod,
    Remove,
    RmDir,
    Rename,
    Link,
    ReadDir,
    ReadDirPlus,
    FsStat,
    FsInfo,
    PathConf,
    Commit,
}

type Outcome = Result<(), Fault>;

impl Procedure {
    pub fn changes_something(self) -> bool {
        use Procedure::*;
        matches!(self, SetAttr | Write | Create | MkDir | Symlink | MkNod | Remove | RmDir | Rename | Link)
    }

    /// How many optional sets of attributes follow an error status.
    pub fn attributes_on_failure(self) -> usize {
        match self {
            Self::Null | Self::GetAttr => 0,
            Self::Rename => 4,
            Self::Link => 3,
            Self::Commit => 2,
            other => 1 + usize::from(other.changes_something()),
        }
    }

    pub(super) async fn run(self, exchange: &mut Exchange<'_>) -> Outcome {
        match self {
            Self::Null => Ok(()),
            Self::GetAttr => get_attributes(exchange).await,
            Self::SetAttr => set_attributes(exchange).await,
            Self::Lookup => lookup(exchange).await,
            Self::Access => access(exchange).await,
            Self::ReadLink => read_link(exchange).await,
            Self::Read => read(exchange).await,
            Self::Write => write(exchange).await,
            Self::Create => create(exchange).await,
            Self::MkDir => make_directory(exchange).await,
            Self::Symlink => symlink(exchange).await,
            Self::MkNod => make_node(exchange).await,
            Self::Remove => remove(exchange, Expect::NotDirectory).await,
            Self::RmDir => remove(exchange, Expect::Directory).await,
            Self::Rename => rename(exchange).await,
            Self::Link => link(exchange).await,
            Self::ReadDir => listing::list(exchange, false).await,
            Self::ReadDirPlus => listing::list(exchange, true).await,
            Self::FsStat => space(exchange).await,
            Self::FsInfo => describe_transfers(exchange).await,
            Self::PathConf => describe_names(exchange).await,
            Self::Commit => commit(exchange).await,
        }
    }
}

async fn get_attributes(x: &mut Exchange<'_>) -> Outcome {
    let object = wire::handle(&mut x.arguments)?;
    let attributes = bundles::attributes(x.backend, &x.caller, object).await?;
    x.results.put(wire::attributes(&attributes));
    Ok(())
}

async fn set_attributes(x: &mut Exchange<'_>) -> Outcome {
    let (object, settings) = (wire::handle(&mut x.arguments)?, wire::settings(&mut x.arguments)?);
    let unchanged_since = if x.arguments.get()? { Some(wire::timestamp(x.arguments.get()?)) } else { None };
    let request = op::SetAttributes { object, settings, unchanged_since, open: None, durability: NAMESPACE };
    let change = x.ask(object.volume, request).await?;
    put_change(&mut x.results, &change);
    Ok(())
}

async fn lookup(x: &mut Exchange<'_>) -> Outcome {
    let (from, name) = wire::entry(&mut x.arguments)?;
    let walked = bundles::step(x.backend, &x.caller, from, name).await?;
    let Some(found) = walked.steps.first() else {
        return Err(Fault::InDirectory(walked.stopped.unwrap_or(Error::NotFound), Box::new(walked.start)));
    };
    put_optional_attributes(x.results.opaque(&found.handle.to_bytes()), &found.attributes);
    put_optional_attributes(&mut x.results, &walked.start);
    Ok(())
}

async fn access(x: &mut Exchange<'_>) -> Outcome {
    let (object, asked) = (wire::handle(&mut x.arguments)?, x.arguments.get::<u32>()?);
    let (allowed, attributes) = x.ask(object.volume, op::CheckAccess { object }).await?;
    let bits = [
        (allowed.read, ACCESS_READ),
        (allowed.execute, if attributes.kind == Kind::Directory { ACCESS_LOOKUP } else { ACCESS_EXECUTE }),
        (allowed.write || allowed.add_entries, ACCESS_MODIFY | ACCESS_EXTEND),
        (allowed.remove_entries, ACCESS_MODIFY | ACCESS_DELETE),
    ];
    let granted = bits.into_iter().filter(|(granted, _)| *granted).fold(0, |all, (_, bits)| all | bits);
    put_optional_attributes(&mut x.results, &attributes).put(granted & asked);
    Ok(())
}

async fn read_link(x: &mut Exchange<'_>) -> Outcome {
    let object = wire::handle(&mut x.arguments)?;
    let (target, attributes) = x.ask(object.volume, op::ReadLink { object }).await?;
    put_optional_attributes(&mut x.results, &attributes).opaque(&target);
    Ok(())
}

pub fn read_arguments(arguments: &mut Decoder) -> Result<op::Read, Fault> {
    let (file, offset, length) = (wire::handle(arguments)?, arguments.get()?, arguments.get()?);
    Ok(op::Read { file, offset, length, open: None })
}

async fn read(x: &mut Exchange<'_>) -> Outcome {
    let request @ op::Read { file, offset, .. } = read_arguments(&mut x.arguments)?;
    let (data, attributes) = x.ask(file.volume, request).await?;
    let at_end = u64::saturating_add(offset, data.len() as u64) >= attributes.size;
    put_optional_attributes(&mut x.results, &attributes).put(data.len() as u32).put(at_end).payload(data);
    Ok(())
}

async fn write(x: &mut Exchange<'_>) -> Outcome {
    let (file, offset) = (wire::handle(&mut x.arguments)?, x.arguments.get()?);
    let (count, stability) = (x.arguments.get::<u32>()?, x.arguments.get::<u32>()?);
    let data = x.arguments.opaque(limits::TRANSFER)?;
    if count as usize != data.len() || stability > FILE_SYNC {
        return Err(Fault::Garbage);
    }
    let (durability, committed) =
        if stability == UNSTABLE { (Durability::Soon, UNSTABLE) } else { (Durability::Stable, FILE_SYNC) };
    let change = x.ask(file.volume, op::Write { file, offset, data, open: None, durability }).await?;
    put_change(&mut x.results, &change).words([count, committed]).put(change.stamp.epoch.0);
    Ok(())
}

async fn commit(x: &mut Exchange<'_>) -> Outcome {
    let (object, _offset, _count) =
        (wire::handle(&mut x.arguments)?, x.arguments.get::<u64>()?, x.arguments.get::<u32>()?);
    let (attributes, epoch) = x.ask(object.volume, op::Sync { object }).await?;
    put_optional_attributes(x.results.put(false), &attributes).put(epoch.0);
    Ok(())
}

async fn create(x: &mut Exchange<'_>) -> Outcome {
    let entry = wire::entry(&mut x.arguments)?;
    let (if_exists, settings) = match x.arguments.get()? {
        UNCHECKED => (IfExists::Reuse, wire::settings(&mut x.arguments)?),
        GUARDED => (IfExists::Fail, wire::settings(&mut x.arguments)?),
        EXCLUSIVE => (IfExists::FailUnlessMadeWith(x.arguments.array()?), Settings::default()),
        _ => return Err(Fault::Garbage),
    };
    make(x, entry, NewObject::File(if_exists), settings).await
}

async fn make_directory(x: &mut Exchange<'_>) -> Outcome {
    let (entry, settings) = (wire::entry(&mut x.arguments)?, wire::settings(&mut x.arguments)?);
    make(x, entry, NewObject::Directory, settings).await
}

async fn symlink(x: &mut Exchange<'_>) -> Outcome {
    let (entry, settings) = (wire::entry(&mut x.arguments)?, wire::settings(&mut x.arguments)?);
    let target = x.arguments.opaque(usize::MAX)?.to_vec();
    make(x, entry, NewObject::Symlink { target }, settings).await
}

async fn make_node(x: &mut Exchange<'_>) -> Outcome {
    let (entry, kind) = (wire::entry(&mut x.arguments)?, x.arguments.get()?);
    if matches!(kind, ftype3::NF3REG | ftype3::NF3DIR | ftype3::NF3LNK) {
        return Err(Fault::Status(nfsstat3::NFS3ERR_BADTYPE));
    }
    let settings = wire::settings(&mut x.arguments)?;
    let mut device = || Ok::<_, Fault>(Device { major: x.arguments.get()?, minor: x.arguments.get()? });
    let what = match kind {
        ftype3::NF3CHR => NewObject::CharacterDevice(device()?),
        ftype3::NF3BLK => NewObject::BlockDevice(device()?),
        ftype3::NF3SOCK => NewObject::Socket,
        _ => NewObject::Fifo,
    };
    make(x, entry, what, settings).await
}

async fn make(
    x: &mut Exchange<'_>,
    (directory, name): (Handle, Name),
    what: NewObject,
    settings: Settings,
) -> Outcome {
    let request = op::Create { directory, name, what, settings, open: None, durability: NAMESPACE };
    let (node, change) = x.ask(directory.volume, request).await?;
    x.results.put(true).opaque(&node.handle.to_bytes());
    put_change(put_optional_attributes(&mut x.results, &node.attributes), &change);
    Ok(())
}

async fn remove(x: &mut Exchange<'_>, expect: Expect) -> Outcome {
    let (directory, name) = wire::entry(&mut x.arguments)?;
    let change =
        x.ask(directory.volume, op::Remove { directory, name, expect, durability: NAMESPACE }).await?;
    put_change(&mut x.results, &change);
    Ok(())
}

async fn rename(x: &mut Exchange<'_>) -> Outcome {
    let ((from, from_name), (to, to_name)) = (wire::entry(&mut x.arguments)?, wire::entry(&mut x.arguments)?);
    require_one_volume(from, to)?;
    let request =
        op::Rename { from, from_name, to, to_name, expect: Expect::Anything, durability: NAMESPACE };
    let (old, new) = x.ask(from.volume, request).await?;
    put_change(put_change(&mut x.results, &old), &new);
    Ok(())
}

async fn link(x: &mut Exchange<'_>) -> Outcome {
    let (object, (directory, name)) = (wire::handle(&mut x.arguments)?, wire::entry(&mut x.arguments)?);
    require_one_volume(object, directory)?;
    let request = op::Link { object, directory, name, durability: NAMESPACE };
    let (attributes, change) = x.ask(directory.volume, request).await?;
    put_change(put_optional_attributes(&mut x.results, &attributes), &change);
    Ok(())
}

async fn space(x: &mut Exchange<'_>) -> Outcome {
    let object = wire::handle(&mut x.arguments)?;
    let (space, attributes) = x.ask(object.volume, op::GetSpace { object }).await?;
    put_optional_attributes(&mut x.results, &attributes);
    for (used, free) in [(space.used_bytes, space.free_bytes), (space.used_objects, space.free_objects)] {
        x.results.put(used.saturating_add(free)).put(free).put(free);
    }
    let seconds_until_change = 0_u32;
    x.results.put(seconds_until_change);
    Ok(())
}

/// Starts a reply about the whole file system, which still needs a valid handle.
async fn describe(x: &mut Exchange<'_>) -> Outcome {
    x.results.put(true);
    get_attributes(x).await
}

async fn describe_transfers(x: &mut Exchange<'_>) -> Outcome {
    describe(x).await?;
    let most_preferred_and_multiple = [limits::TRANSFER as u32, limits::TRANSFER as u32, PREFERRED_MULTIPLE];
    x.results.words(most_preferred_and_multiple).words(most_preferred_and_multiple).put(PREFERRED_LISTING);
    x.results.put(limits::FILE_SIZE).put(nfstime3 { seconds: 0, nseconds: 1 });
    x.results.put(nfs::FSF_LINK | nfs::FSF_SYMLINK | nfs::FSF_HOMOGENEOUS | nfs::FSF_CANSETTIME);
    Ok(())
}

async fn describe_names(x: &mut Exchange<'_>) -> Outcome {
    describe(x).await?;
    let (refuses_long_names, restricts_chown, ignores_case, keeps_case) = (true, true, false, true);
    x.results.words([limits::HARD_LINKS, limits::NAME_LENGTH as u32]);
    x.results.put(refuses_long_names).put(restricts_chown).put(ignores_case).put(keeps_case);
    Ok(())
}
