//! Every request of the standard server interface, with its reply.
//!
//! Each reply carries the attributes that a file system client wants next, so that one NFS or 9P call needs one request.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::parts::*;
use super::trees::*;
use crate::{
    Acknowledgement, Attributes, ByteLock, Change, CheckOptions, CheckState, Claim, Decision, Difference,
    DiskUse, Error, Extent, FeedInfo, FeedKind, Finding, FollowReply, GrantId, GrantInfo, Handle, Health,
    LockId, LockInfo, LockOwner, Member, MirrorConfig, Mode, Mounts, Name, Node, OpenId, Outcome,
    Participant, Password, PlainName, Point, Promoted, Promotion, Quota, Rejoined, Report, Residency, Result,
    Revoker, Revokers, Seek, ServerInfo, Settings, Shipment, SnapshotInfo, Span, Standing, Terms, Timestamp,
    Token, TransactionId, TreePath, Unfinished, UserInfo, VolumeId, VolumeInfo, WriteEpoch, limits,
};

/// A request, with the type of its reply.
pub trait Operation: Send {
    type Output;

    #[doc(hidden)]
    fn into_request(self) -> Request;

    #[doc(hidden)]
    fn output(reply: Reply) -> Option<Self::Output>;

    /// [`Operation::output`], of a reply that should be this request's.
    #[doc(hidden)]
    fn answer(reply: Reply) -> Result<Self::Output> {
        Self::output(reply).ok_or_else(|| {
            Error::invalid("the server sent a reply of the wrong kind; check that both run the same release")
        })
    }
}

// The flags that follow `where` in the table below. `properties.rs` says what each means.
pub(super) const READ_ONLY: u8 = 1;
pub(super) const NO_CAPABILITY: u8 = 2;
pub(super) const PAGED: u8 = 4;

macro_rules! operations {
    ($(
        $(#[$doc:meta])*
        $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty),* $(,)? } -> $reply:ty $(where $($flag:ident),*)?;
    )*) => {
        /// Any request. Its variants are numbered on the wire, so new ones go last.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Request { $($name($name)),* }

        impl Request {
            /// In the order of their numbers.
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];

            pub fn number(&self) -> usize {
                enum Number { $($name),* }
                match self { $(Self::$name(_) => Number::$name as usize),* }
            }

            pub(super) fn flags(&self) -> u8 {
                match self { $(Self::$name(_) => 0 $($(| $flag)*)?),* }
            }
        }

        /// Any reply, under the name of its request.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Reply { $($name($reply)),* }

        $(
            $(#[$doc])*
            #[derive(Clone, Debug, Serialize, Deserialize)]
            pub struct $name { $($(#[$field_doc])* pub $field: $type),* }

            impl Operation for $name {
                type Output = $reply;

                fn into_request(self) -> Request {
                    Request::$name(self)
                }

                fn output(reply: Reply) -> Option<$reply> {
                    if let Reply::$name(output) = reply { Some(output) } else { None }
                }
            }
        )*
    };
}

operations! {
    /// Presents a token or a [ticket](Token::ticket), and follows a path from its root. Symbolic links are never
    /// followed.
    Attach { token: Token, path: Vec<Name> } -> Node where READ_ONLY;

    /// Follows a path for as long as it can. `..` at the root of the share stays there.
    Walk { from: Handle, path: Vec<Name> } -> Walked where READ_ONLY;

    /// Replies with an object's attributes.
    GetAttributes { object: Handle } -> Attributes where READ_ONLY;

    /// Changes an object's mode, owner, size or times.
    SetAttributes {
        object: Handle,
        settings: Settings,
        /// Fail unless this is still the object's change time.
        unchanged_since: Option<Timestamp>,
        open: Option<OpenId>,
        durability: Durability,
    } -> Change;

    /// Asks what the capability and the mode bits together allow.
    CheckAccess { object: Handle } -> (Allowed, Attributes) where READ_ONLY;

    ReadLink { object: Handle } -> (Vec<u8>, Attributes) where READ_ONLY;

    /// Reads up to 1 MiB. The data is short only at the end of the file.
    Read { file: Handle, offset: u64, length: u32, open: Option<OpenId> } -> (Bytes, Attributes) where READ_ONLY;

    /// Gives the first offset from this one on that is not in a hole, if the file has any.
    FindData { file: Handle, offset: u64, open: Option<OpenId> } -> Option<u64> where READ_ONLY;

    /// Gives the first offset from this one on that is in a hole or at the end, and the file's size.
    FindHole { file: Handle, offset: u64, open: Option<OpenId> } -> (u64, u64) where READ_ONLY;

    /// Writes up to 1 MiB at an offset.
    Write {
        file: Handle,
        offset: u64,
        data: Bytes,
        open: Option<OpenId>,
        durability: Durability,
    } -> Change;

    /// Extends the file over a range, and charges the holes in that range to its quotas, so that filling them is free.
    Allocate { file: Handle, span: Span, open: Option<OpenId>, durability: Durability } -> Change;

    /// Makes a range a hole. The size stays.
    Deallocate { file: Handle, span: Span, open: Option<OpenId>, durability: Durability } -> Change;

    /// Returns once all earlier changes to the object would survive a power cut.
    Sync { object: Handle } -> (Attributes, WriteEpoch) where READ_ONLY;

    /// Gives the sequence of the last change of an earlier epoch that was not lost. It is 0 if the
    /// volume no longer knows.
    GetSurvivor { object: Handle, epoch: WriteEpoch } -> u64 where READ_ONLY;

    /// Gives `to` the content of `from` at once. The two share it until either is changed, and may
    /// be in different shares of one volume. Mounts lose their locks on `to`.
    CopyContent {
        from: Handle,
        to: Handle,
        /// `from` is emptied in the same step, so that no quota counts the content twice.
        empties: bool,
        durability: Durability,
    } -> Change;

    /// As `CopyContent`, if that comes to the same as copying so many bytes from the start of one file to the start of
    /// the other. Otherwise it does nothing. Without a length, that is all of `from`.
    CloneContent {
        from: Handle,
        from_open: Option<OpenId>,
        to: Handle,
        to_open: Option<OpenId>,
        length: Option<u64>,
        durability: Durability,
    } -> Option<Change>;

    Create {
        directory: Handle,
        name: Name,
        what: NewObject,
        settings: Settings,
        /// Also open it.
        open: Option<Opening>,
        durability: Durability,
    } -> (Node, Change);

    /// Makes an open file with no name, which is gone once closed unless it has been linked.
    CreateUnnamed { directory: Handle, settings: Settings, open: OpenId } -> Node;

    /// Makes a hard link.
    Link { object: Handle, directory: Handle, name: Name, durability: Durability } -> (Attributes, Change);

    /// Removes a name from a directory.
    Remove { directory: Handle, name: Name, expect: Expect, durability: Durability } -> Change;

    /// Moves an entry, and replies with the changes to the old directory and to the new one.
    Rename {
        from: Handle,
        from_name: Name,
        to: Handle,
        to_name: Name,
        /// What is being moved.
        expect: Expect,
        durability: Durability,
    } -> (Change, Change);

    /// Lists the entries after a cookie, `.` and `..` among them. Cookie 0 is the start.
    List { directory: Handle, after: u64, limit: u32, with_nodes: bool, open: Option<OpenId> } -> Listing where READ_ONLY, PAGED;

    /// Replies with the space that is used and free where the object is.
    GetSpace { object: Handle } -> (Space, Attributes) where READ_ONLY;

    /// Checks mode bits once for later requests, and keeps the object alive until it is closed.
    Open {
        object: Handle,
        opening: Opening,
        truncate: bool,
        /// It was open before and has lapsed, so its owner need not pass the mode bits again.
        again: bool,
    } -> (WriteEpoch, Option<Change>, Attributes);

    /// Changes an opening, which keeps its locks. It may come to allow and deny no more than it did together with
    /// `absorbed`, which is closed.
    Reshape { file: Handle, opening: Opening, absorbed: Option<OpenId> } -> ();

    /// Drops the locks that were taken through this opening, and what an instance has not committed.
    /// An `OpenInstance` that waits is called off.
    Close { open: OpenId } -> () where NO_CAPABILITY;

    /// Takes a lock, or replies with one that is in the way.
    Lock { file: Handle, open: OpenId, lock: ByteLock } -> Option<ByteLock>;

    /// Replies whether this agent still has any lock on the file. For a registered client, only this owner's locks
    /// count.
    Unlock {
        file: Handle,
        owner: LockOwner,
        span: Span,
        /// Fail as lapsed if this opening has been closed, and its locks with it.
        #[serde(deserialize_with = "crate::or_default")]
        open: Option<OpenId>,
    } -> bool where NO_CAPABILITY;

    /// Replies with a lock that would be in the way.
    TestLock { file: Handle, lock: ByteLock } -> Option<ByteLock> where READ_ONLY;

    /// Registers the caller's [`ClientRecordId`](crate::ClientRecordId), and so starts a run of it. Its lease expires
    /// after `term` without a request. It then loses a file as soon as it is in another's way there, and ends a day
    /// later. Its requests then fail as lapsed, as they do after a restart. What it had at a restart is kept for one
    /// term, but ten minutes at most, for a later run to reclaim.
    RegisterClient { object: Handle, term: Duration } -> ();

    /// The registered client has reclaimed all that it wants. Its other runs end.
    EndReclaim {} -> () where NO_CAPABILITY;

    /// Ends the registered client's run, in a moment. After a restart, it says that there is nothing to reclaim.
    ReleaseClient {} -> () where NO_CAPABILITY;

    /// Replies with the value of an extended attribute.
    GetXattr { object: Handle, name: Vec<u8> } -> Vec<u8> where READ_ONLY;

    /// Replies with the names of an object's extended attributes.
    ListXattrs { object: Handle } -> Vec<Vec<u8>> where READ_ONLY;

    /// Sets an extended attribute, or removes it if there is no value.
    SetXattr {
        object: Handle,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
        /// Fail unless it does, or does not, exist already.
        exists: Option<bool>,
        durability: Durability,
    } -> Change;

    /// Passes on a weaker grant. Grants are managed by token, as a handle must not be enough.
    Share { token: Token, path: Vec<Name>, terms: Terms } -> Token;

    /// Lists, in order, the grants that descend from the token's and share the path or something
    /// below it. The reply also says where to continue, unless this was the last page.
    ListGrants { token: Token, path: Vec<Name>, after: GrantId } -> (Vec<GrantInfo>, Option<GrantId>) where READ_ONLY, PAGED;

    /// Ends the token's own grant or one that descends from it, and all that was derived from
    /// that. Replies with the number of grants ended.
    Revoke { token: Token, grant: GrantId } -> u64;

    /// Puts a weaker grant into a directory, as a link. Removing that entry revokes it.
    Deposit { token: Token, path: Vec<Name>, terms: Terms, directory: Handle, name: Name } -> GrantId;

    /// Replies with a token's rights, limits and usage.
    GetStanding { token: Token } -> Standing where READ_ONLY;

    /// Sets the quota of a grant that descends from an administrator's token. The quota of the owner's grant, which
    /// only the owner can set, is the volume's.
    SetQuota { token: Token, grant: GrantId, quota: Quota } -> ();

    /// Locks a file or directory, and replies with its private version, which other requests then
    /// read and change. A directory's takes `Create`, `Remove`, and `Rename` within itself.
    OpenInstance {
        object: Handle,
        open: OpenId,
        mode: Mode,
        /// Shown to those whom the lock keeps out.
        note: String,
    } -> Node;

    /// Makes the private version's content, or entries, the object's own. The instance stays open.
    Commit { open: OpenId } -> Change;

    /// Replies with the latest request to have waited for this instance. While that is still `seen`, it waits for as
    /// long as the caller's timeout.
    Watch { open: OpenId, seen: Option<Claim> } -> Option<Claim> where READ_ONLY;

    /// For an administrator. Lists the locks in the share, and where to continue.
    ListLocks { token: Token, after: LockId } -> (Vec<LockInfo>, Option<LockId>) where READ_ONLY, PAGED;

    /// For an administrator. Takes a lock from its holder, and discards what they have not committed.
    BreakLock { token: Token, lock: LockId } -> ();

    /// For an administrator. Adds a user, who gets a standing grant on a new folder `users/NAME` in the token's share.
    /// An earlier folder of that name is renamed.
    AddUser { token: Token, name: PlainName, password: Password, quota: Quota } -> GrantId;

    /// For an administrator, or with the current password for the user's own login. Sets a password, and ends the
    /// user's other logins. An administrator's also suspends all that the user has shared.
    SetPassword { token: Token, name: PlainName, current: Option<Password>, password: Password } -> ();

    /// For an administrator. Ends the user's logins and all that they shared, and keeps their files.
    /// Replies with the number of grants ended.
    RemoveUser { token: Token, name: PlainName } -> u64;

    /// For an administrator. Lists users by name, and where to continue.
    ListUsers { token: Token, after: Option<PlainName> } -> (Vec<UserInfo>, Option<PlainName>) where READ_ONLY, PAGED;

    /// Replies with a token for the user's directory, and the volume's name. Revoking it logs out.
    Login { name: PlainName, password: Password } -> (Token, PlainName);

    /// Takes all of the steps or none, with one sync.
    CommitSet {
        #[serde(deserialize_with = "at_most::<_, _, { limits::STEPS }>")]
        steps: Vec<Step>,
        /// Instead prepares them, commits a transaction that this agent has begun and these others have prepared, and
        /// replies with the decision. This volume then needs `Settle` as the others do.
        decides: Option<(TransactionId, Vec<Participant>)>,
    } -> Option<Decision> where PAGED;

    /// Starts a transaction that this volume will decide. Until then it may time out, and it ends with
    /// this agent.
    Begin { token: Token } -> TransactionId;

    /// Records that the steps will be taken if the first volume decides to commit, and locks what they change. The
    /// record and the locks outlast a restart. `first` is where that volume may be found.
    Prepare {
        transaction: TransactionId,
        first: Option<String>,
        #[serde(deserialize_with = "at_most::<_, _, { limits::STEPS }>")]
        steps: Vec<Step>,
    } -> () where PAGED;

    /// Asks a transaction's first volume. There is no decision while it may still be committed, unless the agent that
    /// began it gives up. This and the next two need no capability.
    GetDecision { transaction: TransactionId, give_up: bool } -> Option<Decision> where NO_CAPABILITY;

    /// Commits or aborts what was prepared. The reply also says whether there still was a prepare record.
    Settle { decision: Decision } -> (Acknowledgement, bool) where NO_CAPABILITY;

    /// Tells the first volume who knows of a commit. Its record goes once all do.
    Forget { transaction: TransactionId, acknowledgements: Vec<Acknowledgement> } -> () where NO_CAPABILITY;

    /// Lists the transactions that the token's grant or its descendants asked for, and where to continue.
    ListTransactions { token: Token, after: Option<TransactionId> } -> (Vec<Unfinished>, Option<TransactionId>) where READ_ONLY, PAGED;

    /// For the volume's administrator, when the first volume is gone for good. Settles a transaction in doubt without
    /// its decision.
    ForceOutcome { token: Token, transaction: TransactionId, outcome: Outcome } -> ();

    /// For the first volume's administrator. It no longer waits for a volume to hear of a commit. Should
    /// that come back in doubt, it may be told to abort.
    WriteOff { token: Token, transaction: TransactionId, gone: VolumeId } -> ();

    /// For a share with history: the snapshots from a number on, and where to continue.
    ListSnapshots { token: Token, from: u64 } -> (Vec<SnapshotInfo>, Option<u64>) where READ_ONLY, PAGED;

    /// For the volume's administrator. Deletes a snapshot, and ends all shares of it.
    DeleteSnapshot { token: Token, name: PlainName } -> ();

    /// For the volume's administrator. Files go back to what they were in the snapshot, and open instances and
    /// locks end. It first takes a snapshot `before-restore-NUMBER`, and suspends the shares that would gain something.
    RestoreSnapshot { token: Token, name: PlainName } -> ();

    /// Takes the rights `r` and `w`, and replies with the fork's own token.
    CreateFork { token: Token, path: Vec<Name>, name: PlainName, expires: Option<Timestamp> } -> Token;

    /// For a fork's own token. `after` is empty at first, and then what the last reply ended with.
    DiffFork { token: Token, after: Vec<u8> } -> (Vec<Difference>, Option<Vec<u8>>) where READ_ONLY, PAGED;

    /// As `Share`, of a folder that is to be in a bundle. Also replies with its root.
    ShareMember { token: Token, path: Vec<Name>, terms: Terms } -> (Token, Node);

    /// Of the terms, the expiry, the networks and the label apply.
    CreateBundle { token: Token, terms: Terms, members: Vec<Member> } -> Token;

    /// For a bundle's own token.
    OpenBundle { token: Token } -> Vec<Member> where READ_ONLY;

    /// For a bundle's own token, or one that it descends from. Any other grant has none.
    GetRevokers { token: Token, grant: GrantId } -> Option<Revokers> where READ_ONLY;

    /// The bundles that would end with a grant that the token can revoke, and where to continue.
    ListBundles { token: Token, below: GrantId, after: GrantId } -> (Vec<GrantId>, Option<GrantId>) where READ_ONLY, PAGED;

    /// Replies with the number of grants ended.
    RevokeWith { revoker: Revoker } -> u64;

    /// Has the server of `to` copy one transfer at an offset from a file in another volume, and replies with
    /// its length. Zeros are not written. The server looks for that volume only where it is configured to.
    Pull {
        from: Handle,
        /// Fail unless this is still the change time of `from`, so that all transfers are of one version.
        unchanged_since: Timestamp,
        to: Handle,
        offset: u64,
    } -> u32;

    /// Where the volume's own server has a gateway. It needs no capability, and names none through a netagent.
    GetMounts {} -> Mounts where READ_ONLY, NO_CAPABILITY;

    /// For the volume's administrator.
    GetHealth { token: Token } -> Health where READ_ONLY, PAGED;

    /// For the volume's administrator. The server's administrator sends this and the next two to the server, with the
    /// name of a volume, which may be down. The check goes on without the client.
    StartCheck {
        token: Token,
        volume: Option<PlainName>,
        options: CheckOptions,
        /// Stands for the option of that name.
        #[serde(deserialize_with = "crate::or_default")]
        accepts_loss: bool,
    } -> CheckState;

    /// The latest check, and once that has ended a page of its findings from a number on.
    GetCheck { token: Token, volume: Option<PlainName>, from: u64 } -> Option<(CheckState, Vec<Finding>)> where READ_ONLY, PAGED;

    /// A repair is made wholly or not at all.
    StopCheck { token: Token, volume: Option<PlainName> } -> ();

    /// For an administrator, or a user's login. What is pinned, and all below it, is kept out of the archive.
    Pin { object: Handle, is_pinned: bool } -> ();

    /// Counts some of a file from an offset on, and says where to continue.
    Locate { object: Handle, from: u64 } -> (Residency, Option<u64>) where READ_ONLY;

    /// For the volume's owner alone, as the reply has its keys. Until the feed is closed, the volume keeps the
    /// blocks that it names.
    OpenFeed { token: Token, open: OpenId, since: Option<Point>, kind: FeedKind } -> FeedInfo;

    /// Lets commits across volumes go on. It fails as lapsed if they have been let go already.
    EndCut { open: OpenId } -> ();

    /// Replies with the next bytes of the feed's records, and with none at their end.
    ReadFeed { open: OpenId } -> Bytes;

    /// For the volume's owner. Replies with their bytes, which may be a transfer's worth in all.
    ReadExtents { token: Token, feed: Option<OpenId>, extents: Vec<Extent> } -> Bytes where READ_ONLY;

    /// This and the next four are for the volume's owner. A revocation waits up to `lease` for the mirror.
    AddMirror {
        token: Token,
        mirror: PlainName,
        lease: Duration,
        #[serde(deserialize_with = "crate::or_default")]
        is_synchronous: bool,
    } -> ();

    /// Replies once the mirror's lease has lapsed.
    RemoveMirror { token: Token, mirror: PlainName } -> ();

    /// A mirror sends this all the time, and the reply waits a moment unless something is urgent. The mirror is the
    /// caller so that a netagent carries it as any client, and the primary's own requests go in the replies.
    Follow { token: Token, mirror: PlainName, report: Report } -> FollowReply where READ_ONLY;

    /// Stops the volume for good, except that mirrors can still read it. Replies with its last state. `successor` is
    /// where it will be.
    HandOver { token: Token, successor: String } -> Point;

    /// Says that a mirror has become the primary. The volume stops for good, unless its own term is as high.
    Retire { token: Token, term: u64, is_lossless: bool, successor: String } -> ();

    /// Needs no capability. A server answers it too. A volume fails it if it takes no changes.
    Ping {} -> () where READ_ONLY, NO_CAPABILITY;

    /// This and the next five go to the agent of a server's own fingerprint.
    DescribeServer {} -> ServerInfo where READ_ONLY, NO_CAPABILITY;

    /// For the server's administrator. Replies with the owner's token.
    CreateVolume { token: Token, name: PlainName } -> Token;

    /// For the server's administrator.
    ListVolumes { token: Token } -> Vec<VolumeInfo> where READ_ONLY;

    /// For the server's administrator. Without `force`, only an empty volume is removed.
    RemoveVolume { token: Token, name: PlainName, force: bool } -> ();

    /// For the server's administrator. It replaces the earlier configuration, whose copy stays unless `discards` is
    /// set.
    HostMirror { token: Token, name: PlainName, config: MirrorConfig, discards: bool } -> ();

    /// For the server's administrator. The reply is empty while the promotion runs, which goes on without the client.
    Promote { token: Token, name: PlainName, promotion: Promotion } -> Option<Promoted>;

    /// Writes up to 1 MiB at the end of a file.
    Append {
        file: Handle,
        data: Bytes,
        open: OpenId,
        /// For a writer that may not be appending. The data goes to this offset if the file has bytes there that were
        /// not appended.
        offset: Option<u64>,
        durability: Durability,
    } -> Change;

    /// Fails as lapsed if the volume has closed an opening. It waits for nothing.
    TestOpening { file: Handle, open: OpenId } -> () where READ_ONLY, NO_CAPABILITY;

    /// Renews the registered client's lease, as any request does. Replies whether a file has been taken from the
    /// client since it last asked.
    RenewClient {} -> bool where READ_ONLY, NO_CAPABILITY;

    /// Lets the registered client's lease expire now, as its gateway has not heard from it.
    ExpireClient {} -> () where READ_ONLY, NO_CAPABILITY;

    /// Lists, in order, the suspended grants that descend from the token's, each with whether that has happened twice.
    ListSuspended { token: Token, after: GrantId } -> (Vec<(GrantId, bool)>, Option<GrantId>) where READ_ONLY, PAGED;

    /// Lets a suspended grant that descends from the token's be used again.
    ResumeGrant { token: Token, grant: GrantId } -> ();

    /// For the volume's owner, before it opens a backup's feed. Replies with a tag that the volume has recorded, unless
    /// the volume takes no changes.
    TagBackup { token: Token } -> Option<u64>;

    /// For the volume's owner. Replies with the volume's line of descent, and whether it has been in the state of each
    /// backup, which is given as its point and its tag.
    GetDescent { token: Token, points: Vec<(Point, Option<u64>)> } -> (u64, Vec<bool>) where READ_ONLY;

    /// For the volume's owner. Reads up to 1 MiB of one file of the audit log. One that is not there reads as empty.
    ReadAudit { token: Token, is_overflow: bool, age: u32, offset: u64 } -> Bytes where READ_ONLY;

    /// For the volume's owner. Reads up to 1 MiB of the log. With `received`, the mirror confirms that it has that
    /// commit on its disk, and the reply waits a moment for more.
    ReadLog {
        token: Token,
        mirror: PlainName,
        run: [u8; 8],
        from: u64,
        received: Option<Point>,
        /// The mirror knows that all it has received is stable.
        is_confirmed: bool,
    } -> Shipment where READ_ONLY;

    /// For the volume's owner. Names the primary that this one has replaced as a mirror. It fails as not found if the
    /// volume has come here by a move or a restore.
    Rejoin { token: Token, server: VolumeId, address: String } -> Rejoined;

    /// For the server's administrator. Says that the primary no longer waits for this server's mirror of a volume.
    NoteDropped { token: Token, volume: VolumeId } -> ();

    /// `Attach`, `ReadLink` and the first `Locate` in one request.
    Describe { at: Locator } -> (Node, Option<Bytes>, Residency, Option<u64>) where READ_ONLY;

    /// Starts a depth-first walk by name, and replies with its page 0. The walk lasts until it is closed.
    OpenTree { open: OpenId, top: Locator, options: WalkOptions } -> TreePage;

    /// Replies with a further page. Many can be asked for at once, and are served in the order of their numbers.
    ReadTree { open: OpenId, number: u64, from: Seek } -> TreePage;

    /// Reads from many files, as they are in a walk or else now. It replies with the length of each piece, and all of
    /// their bytes. With a seed it gives [digests](crate::blocks::digests) instead, of up to [`limits::DIGESTED`].
    ReadPieces {
        walk: Option<OpenId>,
        #[serde(deserialize_with = "at_most::<_, _, { limits::BATCH }>")]
        pieces: Vec<Piece>,
        seed: Option<u64>,
    } -> (Vec<u32>, Bytes) where READ_ONLY;

    /// Lists the ranges of whole transfers in which a file has data, from an offset on, and says where to continue.
    MapFile { walk: Option<OpenId>, file: Handle, from: u64 } -> (Vec<Range<u64>>, Option<u64>) where READ_ONLY;

    /// Makes a batch of edits below `top`, each atomically. Many batches can be sent at once, and are applied in the order
    /// of their numbers, from 0. After a failure nothing more is applied, unless that batch is sent again.
    Apply {
        open: OpenId,
        number: u64,
        top: Locator,
        #[serde(deserialize_with = "at_most::<_, _, { limits::BATCH }>")]
        edits: Vec<(TreePath, Edit)>,
        durability: Durability,
    } -> ();

    /// Ends a series of batches, and replies with the number of edits that were made of the one that failed.
    AbortApply { open: OpenId } -> u32 where NO_CAPABILITY;

    /// Opens a file without a name, for content that is to go to `at`. The reply also says whether it starts as a copy
    /// of `base`. Otherwise it is empty, or has what an interrupted transfer has left.
    OpenDraft {
        at: Locator,
        open: OpenId,
        size: Option<u64>,
        /// The file that is there, and its change time.
        base: Option<(Handle, Timestamp)>,
        /// If the agent ends without closing the draft, the volume keeps it for a while for the next one.
        is_resumable: bool,
    } -> (Node, bool);

    /// Removes `at` with all below it, for about a second, from a path below it on. A link is removed, and not what it
    /// leads to. The last part is stable on return.
    RemoveTree { at: Locator, from: TreePath } -> Removal;

    /// Has the server copy a tree within this volume, and replies with its warnings. `Close` calls it off.
    CopyTree { open: OpenId, from: (Token, Vec<Name>), to: (Token, Vec<Name>), options: CopyOptions } -> Vec<String>;

    /// For two versions of one folder, such as a snapshot's and a fork's: the parts of a walk that finds how they
    /// differ, and where to continue. For anything else, that is the whole tree.
    ListChanges { one: Locator, other: Locator, after: Vec<u8> } -> (Vec<(TreePath, u32)>, Option<Vec<u8>>) where READ_ONLY, PAGED;

    /// Replies with the changes below a folder from a cursor on, or else with the present cursor. While there are none, it
    /// waits for as long as the caller's timeout.
    ReadChanges { at: Locator, since: Option<Cursor> } -> ChangePage where READ_ONLY, PAGED;

    /// For the volume's administrator.
    GetDiskUse { token: Token } -> DiskUse where READ_ONLY, PAGED;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_requests_keep_their_numbers() {
        let released = "Attach Walk GetAttributes SetAttributes CheckAccess ReadLink Read FindData FindHole Write \
            Allocate Deallocate Sync GetSurvivor CopyContent CloneContent Create CreateUnnamed Link \
            Remove Rename List GetSpace Open Reshape Close Lock Unlock TestLock RegisterClient EndReclaim ReleaseClient \
            GetXattr ListXattrs SetXattr Share ListGrants Revoke Deposit GetStanding SetQuota \
            OpenInstance Commit Watch ListLocks BreakLock AddUser SetPassword RemoveUser ListUsers Login \
            CommitSet Begin Prepare GetDecision Settle Forget ListTransactions ForceOutcome WriteOff \
            ListSnapshots DeleteSnapshot RestoreSnapshot CreateFork DiffFork ShareMember CreateBundle \
            OpenBundle GetRevokers ListBundles RevokeWith Pull GetMounts GetHealth StartCheck GetCheck \
            StopCheck Pin Locate OpenFeed EndCut ReadFeed ReadExtents AddMirror RemoveMirror Follow \
            HandOver Retire Ping DescribeServer CreateVolume ListVolumes RemoveVolume HostMirror Promote";
        assert!(Request::NAMES.join(" ").starts_with(released));
    }
}
