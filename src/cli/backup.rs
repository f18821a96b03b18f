//! The options of `backup` and `restore`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use helixfs_backup::Location;
use helixfs_wire::PlainName;

use crate::place;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct BackupArguments {
    /// The keyring entry of each volume; of several, it never splits a commit across them
    #[arg(required = true, value_name = "VOLUME", value_delimiter = ',', value_parser = place::entry)]
    pub volumes: Vec<PlainName>,
    /// A folder, file:///PATH or s3://BUCKET/PREFIX
    #[arg(long, required = true, value_name = "URL")]
    pub to: Option<Location>,
    /// Encrypt with this key, from `helixfs backup keygen`
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Send it to S3 without a key, though whoever can read it there can make any token of the volumes
    #[arg(long, conflicts_with = "key_file")]
    pub unencrypted: bool,
    /// Send everything, and build on no earlier backup
    #[arg(long)]
    pub full: bool,
    #[arg(long)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Option<BackupCommand>,
}

#[derive(Args)]
pub struct Backups {
    /// A folder, file:///PATH or s3://BUCKET/PREFIX
    #[arg(long, value_name = "URL")]
    pub from: Location,
    /// The key that the backups were encrypted with
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum BackupCommand {
    /// Make a key file, unless it is there; keep a copy away from this machine
    Keygen {
        /// Where the key is kept
        file: PathBuf,
    },
    /// Start a repository where an earlier one was, or accept the one that is there now
    Init {
        /// A folder, file:///PATH or s3://BUCKET/PREFIX
        #[arg(long, value_name = "URL")]
        to: Location,
        /// The key that its backups are encrypted with
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// List backups, oldest first
    List {
        #[command(flatten)]
        backups: Backups,
        #[arg(long)]
        json: bool,
    },
    /// Read all that a restore would, and check it
    Verify {
        /// As `list` shows them [default: the latest of each line of descent]
        #[arg(value_name = "BACKUP")]
        names: Vec<String>,
        /// Verify every backup
        #[arg(long, conflicts_with = "names")]
        all: bool,
        #[command(flatten)]
        backups: Backups,
    },
    /// Remove old backups, and all that only they need
    Prune {
        /// How many backups of each line of descent stay
        #[arg(long, value_name = "COUNT")]
        keep: NonZeroUsize,
        #[command(flatten)]
        backups: Backups,
    },
    /// Remove backups by name, even the last of a volume
    Remove {
        /// As `list` shows them
        #[arg(required = true, value_name = "BACKUP")]
        names: Vec<String>,
        #[command(flatten)]
        backups: Backups,
    },
}

#[derive(Args)]
pub struct RestoreArguments {
    /// Only these volumes
    #[arg(value_name = "VOLUME", value_delimiter = ',', value_parser = place::entry)]
    pub volumes: Vec<PlainName>,
    #[command(flatten)]
    pub backups: Backups,
    /// As `backup list` shows it [default: each volume's latest]
    #[arg(long, value_name = "BACKUP")]
    pub backup: Option<String>,
    /// The folder of volumes [default: volumes in $HELIXFS_HOME]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Let every share, link and password work at once, even those that were revoked since [default: suspend them]
    #[arg(long, conflicts_with_all = ["end_shares", "new_name"])]
    pub keep_shares: bool,
    /// End every share, link, fork and password for good
    #[arg(long)]
    pub end_shares: bool,
    /// Make an independent volume of this name, with new keys and no shares, as for a drill
    #[arg(long = "as", value_name = "NAME")]
    pub new_name: Option<PlainName>,
}
