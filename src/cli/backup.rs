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
    /// List backups, oldest first
    List {
        #[command(flatten)]
        backups: Backups,
        #[arg(long)]
        json: bool,
    },
    /// Read all that a restore would, and check it
    Verify {
        /// As `list` shows them [default: the latest]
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
        /// How many of each volume's backups stay
        #[arg(long, value_name = "COUNT")]
        keep: NonZeroUsize,
        #[command(flatten)]
        backups: Backups,
    },
}

#[derive(Args)]
pub struct RestoreArguments {
    /// Only these volumes of the backup
    #[arg(value_name = "VOLUME", value_delimiter = ',', value_parser = place::entry)]
    pub volumes: Vec<PlainName>,
    #[command(flatten)]
    pub backups: Backups,
    /// As `backup list` shows it [default: the latest]
    #[arg(long, value_name = "BACKUP")]
    pub backup: Option<String>,
    /// The folder of volumes [default: volumes in $HELIXFS_HOME]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// End every token but the owner's, forks included, and every user's password
    #[arg(long)]
    pub end_shares: bool,
}
