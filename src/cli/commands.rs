//! Every command, in the order of `--help`.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use helixfs_protocol::Cursor;
use helixfs_server::{address, parse};
use helixfs_wire::PlainName;

use super::backup::*;
use super::options::*;
use super::serving::*;
use super::subcommands::*;
use crate::commands::files::attributes::{ModeChange, OwnerChange};
use crate::place::{self, Operand, Place};

const PLACES: &str = "A PLACE is NAME:/path, where NAME is an entry of the keyring, such as main:/projects.\n\
    NAME@SNAPSHOT:/path looks into a snapshot, and env:/path uses $HELIXFS_TOKEN and $HELIXFS_SERVER.\n\
    The keyring and the volumes are in $HELIXFS_HOME, by default ~/.local/share/helixfs.\n\n\
    To begin, run `helixfs serve`, and then `helixfs mount main:/ DIR` or `helixfs share main:/`.\n\
    `helixfs COMMAND --help` has examples.";

/// A file server that shares storage by capability, over NFS and 9P.
#[derive(Parser)]
#[command(version, after_help = PLACES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a server and its gateway, making a first volume if need be
    Serve(ServeOptions),
    /// Serve mounts of other servers' volumes
    Gateway(GatewayOptions),
    /// Join this LAN to another, so that each can use the volumes that the other offers
    Netagent(NetagentOptions),
    /// Work with configuration files
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Make a gateway's key file if it is not there, and print its fingerprint
    Keygen {
        /// It must stay on the gateway's machine
        file: PathBuf,
    },
    /// Print the script that completes commands in a shell
    Completions {
        /// The shell to complete in
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command into a folder
    ManPages {
        /// It is made if it is missing
        #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
        folder: PathBuf,
    },
    /// For `mount` and `umount`: make their system call
    #[command(hide = true)]
    AsRoot,
    /// For `open`: become a command that gets SIGTERM when its parent ends
    #[command(hide = true)]
    RunBound {
        parent: i32,
        #[arg(required = true, last = true)]
        command: Vec<std::ffi::OsString>,
    },
    #[command(flatten)]
    Client(ClientCommand),
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Share a folder with this machine and mount it, by the best protocol that the kernel has; it calls sudo if it must
    Mount(MountOptions),
    /// Undo a `mount`: unmount the folder, and end its share
    Umount {
        /// The folder that `mount` was given
        #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
        folder: PathBuf,
        /// Also if it is in use; what has files open there loses them, with all that it has not written
        #[arg(short, long)]
        lazy: bool,
    },
    /// Make a token for a place, or one for several folders on any volumes, and show how to mount it
    Share {
        #[arg(required_unless_present = "domain", value_name = "PLACE")]
        places: Vec<Place>,
        /// Share this user's folder on every volume that `login` found, each under its name in the keyring
        #[arg(long, value_name = "USER")]
        domain: Option<PlainName>,
        /// Show the line for NFSv3 for a writable share too, though its locks hold only within one client
        #[arg(long)]
        nfs3: bool,
        #[command(flatten)]
        terms: TermsOptions,
    },
    /// Make a file or folder appear at another place in its volume, with no more than these rights
    Link {
        /// The place that the link leads to
        target: Place,
        /// Where the link is made
        #[arg(value_name = "PLACE")]
        at: Place,
        #[command(flatten)]
        terms: TermsOptions,
    },
    /// Show, as a tree, who has passed on what at or below a place
    #[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
    Grants {
        #[arg(required = true)]
        place: Option<Place>,
        #[arg(long)]
        json: bool,
        #[command(subcommand)]
        command: Option<GrantsCommand>,
    },
    /// End a grant and all that was derived from it
    Revoke {
        /// The grant as `grants` shows it, such as main:7; without it, a token is read from standard input
        grant: Option<String>,
        /// The server to ask about a token whose volume is not in the keyring
        #[arg(long, value_name = "ADDR", conflicts_with = "grant", value_parser = address::server)]
        server: Option<String>,
        /// Forget a bundle even if some of its members cannot be reached, and so stay valid
        #[arg(long)]
        force: bool,
    },
    /// Manage the tokens in the keyring
    #[command(subcommand)]
    Cap(CapCommand),
    /// List a folder
    Ls {
        place: Place,
        /// Show mode, links, owner, size and time
        #[arg(short, long)]
        long: bool,
        /// List all that is below it too
        #[arg(short = 'R', short_alias = 'r', long)]
        recursive: bool,
        #[arg(long)]
        json: bool,
    },
    /// Show the attributes of a file or folder
    Stat {
        place: Place,
        #[arg(long)]
        json: bool,
    },
    /// Show how much each folder holds
    Du {
        place: Place,
        /// Also list the folders so many levels below it
        #[arg(short, long, value_name = "N", default_value_t = 1)]
        depth: u32,
        #[arg(long)]
        json: bool,
    },
    /// Write files to standard output
    Cat {
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
        /// Start so many bytes into each, such as 4096 or 1M
        #[arg(long, value_name = "SIZE", default_value = "0", value_parser = parse::bytes)]
        offset: u64,
        /// Write at most so many bytes of each
        #[arg(long, value_name = "SIZE", value_parser = parse::bytes)]
        length: Option<u64>,
    },
    /// Copy local files or folders to a volume; `-` is standard input; several pairs are one commit
    Put {
        /// Paths on this machine and then a place as NAME:/path, or pairs of a path and a place
        #[arg(required = true, num_args = 2.., value_names = ["LOCAL", "PLACE"])]
        arguments: Vec<std::ffi::OsString>,
        #[command(flatten)]
        options: CopyFlags,
    },
    /// Copy a file or folder from a volume; `-` is standard output
    Get {
        place: Place,
        /// A path on this machine
        local: PathBuf,
        #[command(flatten)]
        options: CopyFlags,
    },
    /// Copy files or folders to, from or between volumes; within a volume it takes no space
    Cp {
        /// What to copy: places, or paths on this machine
        #[arg(required = true, value_name = "SOURCE", value_hint = clap::ValueHint::AnyPath)]
        from: Vec<Operand>,
        /// Its copy, or a folder to put that in
        #[arg(value_name = "TARGET", value_hint = clap::ValueHint::AnyPath)]
        to: Operand,
        #[command(flatten)]
        options: CopyFlags,
    },
    /// Make a folder's contents equal to another's, sending only what differs
    Sync(SyncOptions),
    /// List how two places differ, such as a snapshot and the live folder
    Diff {
        /// The earlier one
        #[arg(value_name = "PLACE")]
        old: Place,
        /// The later one
        #[arg(value_name = "PLACE")]
        new: Place,
        /// Show the changes to text files, in the format of git
        #[arg(short, long)]
        patch: bool,
        #[arg(long)]
        json: bool,
    },
    /// List the versions that a file has in snapshots
    Versions {
        place: Place,
        #[arg(long)]
        json: bool,
    },
    /// Print the changes below a place as they commit
    Watch {
        place: Place,
        /// Start after the change that was printed with this cursor
        #[arg(long, value_name = "CURSOR")]
        since: Option<Cursor>,
        /// Print one JSON object for each change
        #[arg(long)]
        json: bool,
    },
    /// Change the mode of files or folders
    Chmod {
        /// Octal such as 750, or symbolic such as u+x,go-w
        #[arg(allow_hyphen_values = true)]
        mode: ModeChange,
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
        /// Change all below them too
        #[arg(short = 'R', long)]
        recursive: bool,
    },
    /// Change the owner of files or folders
    Chown {
        /// Numbers; either may be left out
        #[arg(value_name = "UID:GID")]
        owner: OwnerChange,
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
        /// Change all below them too
        #[arg(short = 'R', long)]
        recursive: bool,
    },
    /// Make folders
    Mkdir {
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
        /// Make missing parents too, and accept a folder that exists
        #[arg(short, long)]
        parents: bool,
    },
    /// Rename or move a file or folder within a volume
    Mv {
        /// What to move
        #[arg(value_name = "PLACE")]
        from: Place,
        /// Its new name, or a folder to put it in
        #[arg(value_name = "PLACE")]
        to: Place,
    },
    /// Remove files, or empty folders
    Rm {
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
        /// Remove folders with all that is in them
        #[arg(short, short_alias = 'R', long)]
        recursive: bool,
        /// Accept that a place does not exist
        #[arg(short, long)]
        force: bool,
    },
    /// Hold a lock while a command runs, and commit what it writes if it succeeds
    Open(OpenOptions),
    /// Take, list, delete and restore snapshots of volumes
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Make private copies of folders, and publish their changes together
    #[command(subcommand)]
    Fork(ForkCommand),
    /// List and finish commits across volumes that were cut short
    #[command(subcommand)]
    Txn(TransactionCommand),
    /// Put a user's folder on every volume that knows them into the keyring
    Login(LoginOptions),
    /// End the logins in the keyring; what was shared from them stays valid
    Logout {
        /// Only this user's
        user: Option<PlainName>,
    },
    /// Manage the servers that may be told a password
    #[command(subcommand)]
    Server(ServerCommand),
    /// Manage the users of a volume
    #[command(subcommand)]
    User(UserCommand),
    /// Manage the volumes of a server
    Volume {
        /// The server, if this user administers more than one
        #[arg(long, global = true, value_name = "ADDR", value_parser = address::server)]
        server: Option<String>,
        #[command(subcommand)]
        command: VolumeCommand,
    },
    /// Show or change the quota of a volume, a user or a share
    Quota {
        /// A volume such as main, or a grant such as main:7
        #[arg(value_name = "VOLUME|GRANT")]
        of: String,
        /// The quota of this user of the volume
        #[arg(long)]
        user: Option<PlainName>,
        #[command(flatten)]
        limits: QuotaOptions,
    },
    /// List and break locks
    #[command(subcommand, alias = "locks")]
    Lock(LockCommand),
    /// Verify every block and record of a volume while it serves, or of one that will not open
    Check(CheckArguments),
    /// Back volumes up while they serve, or list, verify and prune their backups
    Backup(BackupArguments),
    /// Rebuild volumes from a backup, with their tokens
    Restore(RestoreArguments),
    /// Keep copies of a volume on other servers
    #[command(subcommand)]
    Mirror(MirrorCommand),
    /// Keep files or folders out of the archive, and bring back what is there
    Pin {
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
    },
    /// Let pinned files or folders go to the archive again
    Unpin {
        #[arg(required = true, value_name = "PLACE")]
        places: Vec<Place>,
    },
    /// Show the health, space and round-trip time of every volume and server, or of some keyring entries
    Status {
        /// Keyring entries [default: all, with their servers]
        #[arg(value_name = "NAME", value_parser = place::entry)]
        names: Vec<PlainName>,
        #[arg(long)]
        json: bool,
    },
}
