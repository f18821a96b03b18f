//! The commands that come in groups.

use clap::{Args, Subcommand};
use helixfs_protocol::PlainName;

use super::QuotaOptions;
use crate::place::{self, Numbered};
use crate::typed;

#[derive(Subcommand)]
pub enum CapCommand {
    /// Check a token from standard input, and keep it under a name
    Add {
        name: PlainName,
        /// The server that holds its volume [default: each one that is known]
        #[arg(long, value_name = "ADDR", value_parser = typed::server)]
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
        #[arg(value_parser = place::entry)]
        name: PlainName,
    },
}

#[derive(Args)]
pub struct UserOf {
    /// The keyring entry of the volume
    #[arg(value_parser = place::entry)]
    pub volume: PlainName,
    pub user: PlainName,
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
    /// Set a password and end the user's other logins; users give their current one first
    Passwd(UserOf),
    /// End a user's logins and all that they shared; their files stay
    Remove(UserOf),
    /// List users, and how much each stores
    List {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make a volume, and put its owner's capability into the keyring
    Create {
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
        name: PlainName,
        /// Delete it with all that is in it
        #[arg(short, long)]
        force: bool,
    },
}

#[derive(Subcommand)]
pub enum LockCommand {
    /// List the locks that are held, and how many wait for each
    List {
        #[arg(value_parser = place::entry)]
        volume: PlainName,
        #[arg(long)]
        json: bool,
    },
    /// Take a lock from its holder, and discard what they have not committed
    Break {
        /// The lock as `lock list` shows it, such as main:812
        lock: Numbered,
    },
}

#[derive(Subcommand)]
pub enum ServerCommand {
    /// List the servers that `login` asks
    List {
        #[arg(long)]
        json: bool,
    },
    /// Forget which server is at an address
    Forget {
        #[arg(value_name = "ADDR", value_parser = typed::server)]
        address: String,
    },
}
