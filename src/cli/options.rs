//! The longer sets of options.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, ValueHint};
use helixfs_server::address;
use helixfs_server::endpoint::Endpoint;
use helixfs_server::parse::{self, Limit};
use helixfs_wire::{Fingerprint, Mode, Owner, PlainName, Quota, Rights, Terms, Timestamp};
use ipnet::IpNet;

use crate::place::{self, Operand, Place};

#[derive(Args, Clone)]
pub struct TermsOptions {
    /// r: read, w: write, l: add entries, u: remove entries, a: administer; or read, or write for rwlu [default: r; for `mount`, all of rwlu that you have]
    #[arg(long, value_parser = parse::rights)]
    rights: Option<Rights>,
    /// When it ends: after a time such as 2h or 7d, or at one such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse::expiry)]
    expires: Option<Timestamp>,
    /// Accept only clients in this network; may be repeated
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse::network)]
    from: Vec<IpNet>,
    /// Take every client to be this user
    #[arg(long = "as", value_name = "UID:GID")]
    user: Option<Owner>,
    #[command(flatten)]
    quota: QuotaOptions,
    /// Let its holder read the folder as it was in each snapshot, under .snapshots
    #[arg(long)]
    history: bool,
    /// A note that `grants` shows
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    label: String,
}

impl TermsOptions {
    pub fn with_default(self, usual: Rights) -> Terms {
        let Self { rights, expires, from: networks, user, quota, history, label } = self;
        let (rights, quota) = (rights.unwrap_or(usual), quota.over(Quota::NONE));
        Terms { rights, expires, networks, user, quota, history, label, export: None }
    }
}

impl From<TermsOptions> for Terms {
    fn from(options: TermsOptions) -> Self {
        options.with_default(Rights::READ)
    }
}

#[derive(Args, Clone, Copy)]
pub struct CopyFlags {
    /// Keep owners and set-id bits too
    #[arg(long)]
    pub owners: bool,
    /// Folders are always copied whole, with their modes and times
    #[arg(short, short_aliases = ['R', 'a', 'p'], long, hide = true, action = clap::ArgAction::Count)]
    recursive: u8,
}

#[derive(Args)]
pub struct SyncOptions {
    /// A folder or a file: a place, or a path on this machine
    #[arg(value_hint = ValueHint::AnyPath)]
    pub source: Operand,
    /// What is to equal it; a folder is made if it is missing
    #[arg(value_hint = ValueHint::AnyPath)]
    pub target: Operand,
    /// Remove from the target what the source lacks
    #[arg(long)]
    pub delete: bool,
    /// Neither copy nor remove what matches this line of a .gitignore; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
    /// Compare the content of files that have the same size and time too
    #[arg(short, long)]
    pub checksum: bool,
    /// Publish all changes to a place in one commit
    #[arg(long)]
    pub atomic: bool,
    /// Keep owners and set-id bits too
    #[arg(long)]
    pub owners: bool,
    /// List the changes, and make none
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// List the changes as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct MountOptions {
    pub place: Place,
    /// A folder of this machine
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub folder: PathBuf,
    /// Use only this one [default: the first of nfs4, 9p and nfs3 that this kernel and the gateway have]
    #[arg(long, ignore_case = true)]
    pub protocol: Option<MountProtocol>,
    /// Go through the gateway whose NFS is here [default: that of the volume's server]
    #[arg(long, value_name = "ADDR")]
    pub nfs: Option<Endpoint>,
    /// Go through the gateway whose 9P is here
    #[arg(long = "9p", value_name = "ADDR|PATH")]
    pub ninep: Option<Endpoint>,
    #[command(flatten)]
    pub terms: TermsOptions,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum MountProtocol {
    Nfs4,
    Nfs3,
    #[value(name = "9p")]
    NineP,
}

#[derive(Args, Clone, Copy)]
pub struct QuotaOptions {
    /// The most bytes that it may hold, such as 10G (GiB) or 500MB; or none
    #[arg(long, visible_alias = "bytes", value_name = "SIZE", value_parser = parse::size)]
    quota: Option<Limit>,
    /// The most files and folders that it may hold; or none
    #[arg(long, value_name = "COUNT", value_parser = parse::count)]
    objects: Option<Limit>,
}

impl QuotaOptions {
    /// What is not given stays as in `earlier`.
    pub fn over(self, earlier: Quota) -> Quota {
        let pick = |given: Option<Limit>, earlier| given.map_or(earlier, |Limit(limit)| limit);
        Quota { bytes: pick(self.quota, earlier.bytes), objects: pick(self.objects, earlier.objects) }
    }
}

#[derive(Args)]
pub struct OpenOptions {
    pub place: Place,
    /// Read or write (r, w), on a copy, the original or exclusively (c, o, x); wo and wx commit
    #[arg(long, value_name = "rc|wc|ro|wo|rx|wx")]
    pub mode: Mode,
    /// Wait this long for the lock, in turn, instead of failing at once
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    pub wait: Option<Duration>,
    /// Send the command SIGTERM when someone else waits for the lock
    #[arg(long)]
    pub give_way: bool,
    /// Only hold the lock: fetch nothing, and commit nothing
    #[arg(long)]
    pub lock_only: bool,
    /// It finds a local copy of the content at the path in $HELIXFS_FILE
    #[arg(required = true, last = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct LoginOptions {
    pub user: PlainName,
    /// Ask this server, which learns the password; may be repeated [default: the only one that is known]
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = address::server)]
    pub server: Vec<String>,
    /// Accept a new server only if it has this identity, which it prints when it starts; may be repeated
    #[arg(long, value_name = "FINGERPRINT", value_delimiter = ',')]
    pub identity: Vec<Fingerprint>,
}

#[derive(Args)]
pub struct CheckArguments {
    #[arg(value_parser = place::entry)]
    pub volume: PlainName,
    /// Repair what is wrong, if that loses nothing
    #[arg(long)]
    pub repair: bool,
    /// Give up data that no copy has; a file that has lost some is removed, and what is left of it goes to lost+found
    #[arg(long, requires = "repair")]
    pub accept_loss: bool,
    /// Read no more than this in a second, such as 50M
    #[arg(long, value_name = "SIZE", value_parser = parse::rate)]
    pub rate: Option<Limit>,
    /// Work on this folder of volumes, which no server may have open
    #[arg(long, value_name = "DIR", conflicts_with_all = ["server", "stop"])]
    pub data: Option<PathBuf>,
    /// Ask this server, as its administrator, for its volume of that name
    #[arg(long, value_name = "ADDR", value_parser = address::server)]
    pub server: Option<String>,
    /// End the check that is under way
    #[arg(long, conflicts_with_all = ["repair", "rate", "json"])]
    pub stop: bool,
    #[arg(long)]
    pub json: bool,
}
