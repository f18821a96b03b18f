//! The subcommands of `cap`, `user`, `volume` and the other commands that have some.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use helixfs_server::{address, parse};
use helixfs_wire::{Outcome, PlainName, Timestamp, TransactionId};

use super::options::QuotaOptions;
use crate::place::{self, Numbered, Place};

#[derive(Subcommand)]
pub enum CapCommand {
    /// Check a token from standard input, and keep it under a name
    Add {
        /// What to call it in places, as in NAME:/path
        name: PlainName,
        /// The server that holds its volume [default: each one that is known]
        #[arg(long, value_name = "ADDR", value_parser = address::server)]
        server: Option<String>,
        /// Replace another token of this name
        #[arg(short, long)]
        force: bool,
    },
    /// List the keyring, without asking any server
    List {
        #[arg(long)]
        json: bool,
    },
    /// Show what an entry allows
    Show {
        /// An entry of the keyring
        #[arg(value_parser = place::entry)]
        name: PlainName,
        /// Print its secret token instead
        #[arg(long, conflicts_with = "json")]
        token: bool,
        #[arg(long)]
        json: bool,
    },
    /// Forget an entry; its token is not revoked
    Remove {
        /// An entry of the keyring
        #[arg(value_parser = place::entry)]
        name: PlainName,
    },
}

#[derive(Subcommand)]
pub enum GrantsCommand {
    /// Let suspended shares, links, forks and passwords work again
    Resume {
        place: Place,
        /// As `grants` shows it, such as main:7 [default: all at or below the place]
        grant: Option<String>,
    },
}

#[derive(Args)]
pub struct UserOf {
    /// The keyring entry of the volume
    #[arg(value_parser = place::entry)]
    pub volume: PlainName,
    pub user: PlainName,
}

#[derive(Args)]
pub struct ListOf {
    #[arg(value_parser = place::entry)]
    pub volume: PlainName,
    #[arg(long)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Add a user with the folder /users/USER; the password is asked for, or read from standard input
    Add {
        #[command(flatten)]
        of: UserOf,
        #[command(flatten)]
        quota: QuotaOptions,
    },
    /// Set a password and end the user's other logins; an administrator's reset also suspends their shares
    Passwd(UserOf),
    /// End a user's logins and all that they shared; their files stay
    Remove(UserOf),
    /// List users, and how much each stores
    List(ListOf),
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make a volume, and put its owner's capability into the keyring
    Create {
        /// Its name on the server
        name: PlainName,
        #[command(flatten)]
        quota: QuotaOptions,
    },
    /// List the server's volumes
    List {
        #[arg(long)]
        json: bool,
    },
    /// Delete an empty volume
    Remove {
        /// Its name on the server
        name: PlainName,
        /// Delete it with all that is in it
        #[arg(short, long)]
        force: bool,
    },
    /// Make the server's mirror the primary, if the old one answers or the mirror is in sync
    Promote {
        /// The mirror's name on the server
        name: PlainName,
        /// Also if changes may be lost, which suspends all shares, or to take a volume back from a server that is gone for good
        #[arg(long)]
        force: bool,
    },
    /// Hand a volume to another server, with no loss and under live mounts
    Move {
        /// The keyring entry of the volume
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        /// The server that gets it, which this user administers
        #[arg(long, value_name = "ADDR", value_parser = address::server)]
        to: String,
        #[command(flatten)]
        copy: CopyOptions,
    },
}

#[derive(Args)]
pub struct CopyOptions {
    /// What that server calls the volume [default: as here]
    #[arg(long = "as", value_name = "NAME")]
    pub name: Option<PlainName>,
    /// Where that server reaches the volume, such as at a netagent [default: where this command does]
    #[arg(long, value_name = "ADDR", value_parser = address::server)]
    pub from: Option<String>,
    /// Delete any mirror of the volume that the server has, and start afresh
    #[arg(long)]
    pub refill: bool,
}

#[derive(Subcommand)]
pub enum MirrorCommand {
    /// Have another server keep a read-only copy that follows the volume; it gets the volume's keys
    Add {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        /// The server that keeps it, which this user administers
        #[arg(long, value_name = "ADDR", value_parser = address::server)]
        to: String,
        /// How long it serves without word from the volume, and so how long a revocation may wait
        #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse::lease)]
        lease: Duration,
        /// Do not make writes wait for it, as for a far mirror; it then never takes over by itself
        #[arg(long = "async")]
        is_async: bool,
        #[command(flatten)]
        copy: CopyOptions,
    },
    /// List a volume's mirrors, and how far each is behind
    List(ListOf),
    /// Stop feeding a mirror, and waiting for it; its copy stays until it is removed on its server
    Remove {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        /// As `mirror list` shows it
        mirror: PlainName,
    },
}

#[derive(Subcommand)]
pub enum LockCommand {
    /// List the locks that are held, and how many wait for each
    List(ListOf),
    /// Take a lock from its holder, and discard what they have not committed
    Break {
        /// The lock as `lock list` shows it, such as main:812
        lock: Numbered,
    },
}

#[derive(Subcommand)]
pub enum ServerCommand {
    /// List the servers whose identity is known
    List {
        #[arg(long)]
        json: bool,
    },
    /// Forget which server is at an address
    Forget {
        /// As `server list` shows it
        #[arg(value_name = "ADDR", value_parser = address::server)]
        address: String,
    },
}

#[derive(Args)]
pub struct SnapshotOf {
    /// The keyring entry of each volume
    #[arg(required = true, value_name = "VOLUME", value_delimiter = ',', value_parser = place::entry)]
    pub volumes: Vec<PlainName>,
    /// The snapshot's name
    pub name: PlainName,
}

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot; of several volumes, it never splits a commit across them
    Create(SnapshotOf),
    /// List snapshots, oldest first
    List(ListOf),
    /// Delete a snapshot, and end its shares
    Delete(SnapshotOf),
    /// Put all files back as they were, or one folder or file, after taking a snapshot of what they are now
    Restore {
        /// The keyring entry of each volume, or one place in a volume
        #[arg(required = true, value_name = "VOLUME|PLACE")]
        targets: Vec<std::ffi::OsString>,
        /// The snapshot's name
        name: PlainName,
    },
}

#[derive(Subcommand)]
pub enum ForkCommand {
    /// Make a writable private copy of a folder, which becomes the keyring entry NAME
    Create {
        /// What to call the fork
        name: PlainName,
        place: Place,
        /// Drop it after a time such as 2h, or at one such as 2030-01-31T12:00:00Z
        #[arg(long, value_name = "TIME", value_parser = parse::expiry)]
        expires: Option<Timestamp>,
    },
    /// List the forks in the keyring
    List {
        #[arg(long)]
        json: bool,
    },
    /// List the paths that have been changed in a fork
    Diff {
        /// The fork's name
        #[arg(value_parser = place::entry)]
        name: PlainName,
        #[arg(long)]
        json: bool,
    },
    /// Publish the changes of all these forks or of none, and end them
    Commit {
        /// Each fork's name
        #[arg(required = true, value_name = "NAME", value_parser = place::entry)]
        names: Vec<PlainName>,
    },
    /// End forks, and discard their changes
    Drop {
        /// Each fork's name
        #[arg(required = true, value_name = "NAME", value_parser = place::entry)]
        names: Vec<PlainName>,
    },
}

#[derive(Subcommand)]
pub enum TransactionCommand {
    /// List what is in doubt, and commits that another volume has yet to hear of
    List {
        /// Keyring entries to ask through [default: all]
        #[arg(value_name = "VOLUME", value_parser = place::entry)]
        names: Vec<PlainName>,
        #[arg(long)]
        json: bool,
    },
    /// Relay commit decisions between volumes that cannot reach each other
    Recover {
        /// Keyring entries to ask through [default: all]
        #[arg(value_name = "VOLUME", value_parser = place::entry)]
        names: Vec<PlainName>,
    },
    /// Settle a transaction in doubt whose first volume is gone for good; a wrong guess splits the commit
    Force {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        transaction: TransactionId,
        /// What its first volume decided, as far as you know
        #[arg(value_parser = PossibleValuesParser::new(["commit", "abort"]).map(outcome))]
        outcome: Outcome,
    },
    /// Stop keeping a commit's record for a volume that is gone for good; if it comes back, it may abort its part
    WriteOff {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        transaction: TransactionId,
        /// As `txn list` shows it: a keyring entry, or a volume's id
        #[arg(value_parser = place::entry)]
        gone: PlainName,
    },
}

fn outcome(word: String) -> Outcome {
    if word == "commit" { Outcome::Commit } else { Outcome::Abort }
}
