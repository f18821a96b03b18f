//! The command line.

use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use helixfs_protocol::{Owner, Rights, Timestamp};
use ipnet::IpNet;

use crate::keyring::EntryName;
use crate::place::Place;
use crate::serve::Endpoint;
use crate::typed;

const PLACES: &str = "A PLACE is NAME:/path, where NAME is an entry of the keyring, such as main:/projects.\n\
    The keyring and the volumes are in $HELIXFS_HOME, by default ~/.local/share/helixfs.";

/// A file server that shares storage by capability, over NFS and 9P.
#[derive(Parser)]
#[command(version, after_help = PLACES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the server, making its volume if need be
    Serve(ServeOptions),
    #[command(flatten)]
    Client(ClientCommand),
}

#[derive(Args)]
pub struct ServeOptions {
    /// Read settings and exports from this file; flags override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The folder that holds volumes [default: $HELIXFS_HOME/volumes]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The volume to serve [default: main]
    #[arg(long, value_name = "NAME")]
    pub volume: Option<EntryName>,
    /// Where helixfs commands connect [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<Endpoint>,
    /// Where NFS and MOUNT listen [default: 127.0.0.1:2049]
    #[arg(long, value_name = "ADDR|off")]
    pub nfs: Option<Endpoint>,
    /// Where 9P listens, or the path of a Unix socket; may be repeated [default: 127.0.0.1:5640]
    #[arg(long = "9p", value_name = "ADDR|PATH|off")]
    pub ninep: Vec<Endpoint>,
    /// Where a portmapper listens, for clients that cannot name a port [default: off]
    #[arg(long, value_name = "ADDR|off")]
    pub portmapper: Option<Endpoint>,
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Make a token for each place, and show how to mount it
    Share(ShareOptions),
    /// List what has been shared at or below a place
    Grants {
        #[arg(value_parser = place())]
        place: Place,
        #[arg(long)]
        json: bool,
    },
    /// End a grant and all that was derived from it
    Revoke {
        /// The grant as `grants` shows it, such as main:7; without it, a token is read from standard input
        grant: Option<String>,
        /// The server to ask about a token whose volume is not in the keyring
        #[arg(long, value_name = "ADDR", conflicts_with = "grant")]
        server: Option<String>,
    },
    /// List a folder
    Ls {
        #[arg(value_parser = place())]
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
        #[arg(value_parser = place())]
        place: Place,
        #[arg(long)]
        json: bool,
    },
    /// Write files to standard output
    Cat {
        #[arg(required = true, value_name = "PLACE", value_parser = place())]
        places: Vec<Place>,
    },
    /// Copy local files or folders to a volume; `-` is standard input
    Put {
        #[arg(required = true, num_args = 2.., value_names = ["LOCAL", "PLACE"])]
        pairs: Vec<std::ffi::OsString>,
    },
    /// Copy a file or folder from a volume; `-` is standard output
    Get {
        #[arg(value_parser = place())]
        place: Place,
        local: PathBuf,
    },
    /// Make folders
    Mkdir {
        #[arg(required = true, value_name = "PLACE", value_parser = place())]
        places: Vec<Place>,
        /// Make missing parents too, and accept a folder that exists
        #[arg(short, long)]
        parents: bool,
    },
    /// Rename or move a file or folder within a volume
    Mv {
        #[arg(value_name = "PLACE", value_parser = place())]
        from: Place,
        #[arg(value_name = "PLACE", value_parser = place())]
        to: Place,
    },
    /// Remove files, or empty folders
    Rm {
        #[arg(required = true, value_name = "PLACE", value_parser = place())]
        places: Vec<Place>,
        /// Remove folders with all that is in them
        #[arg(short, short_alias = 'R', long)]
        recursive: bool,
        /// Accept that a place does not exist
        #[arg(short, long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct ShareOptions {
    #[arg(required = true, value_name = "PLACE", value_parser = place())]
    pub places: Vec<Place>,
    /// r: read, w: write, l: add entries, u: remove entries
    #[arg(long, default_value = "r")]
    pub rights: Rights,
    /// When the token ends: after a time such as 2h or 7d, or at one such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = typed::expiry)]
    pub expires: Option<Timestamp>,
    /// Accept only clients in this network; may be repeated
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = typed::network)]
    pub from: Vec<IpNet>,
    /// Take every client to be this user
    #[arg(long = "as", value_name = "UID:GID")]
    pub user: Option<Owner>,
    /// A note that `grants` shows
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub label: String,
}

fn place() -> impl TypedValueParser<Value = Place> {
    OsStringValueParser::new().try_map(|text| Place::parse(&text))
}
