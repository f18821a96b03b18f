//! The options of the commands that serve.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use helixfs_netagent::Offer;
use helixfs_server::endpoint::Endpoint;
use helixfs_server::logs::{Format, Levels};
use helixfs_server::{address, parse};
use helixfs_wire::{Fingerprint, PlainName};

#[derive(Args)]
pub struct ServeOptions {
    /// The folder that holds volumes, all of which are served [default: $HELIXFS_HOME/volumes]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Make this volume if it is not there [default: main, if there is no other]
    #[arg(long, value_name = "NAME")]
    pub volume: Option<PlainName>,
    /// Let this volume answer NFS's changes to names and attributes before they are on the disk; may be repeated
    #[arg(long, value_name = "VOLUME", value_delimiter = ',')]
    pub scratch: Vec<PlainName>,
    /// Do not create this volume, as it is to be mirrored here; may be repeated
    #[arg(long, value_name = "VOLUME", value_delimiter = ',')]
    pub standby: Vec<PlainName>,
    /// Serve mounts of this server's volumes too; may be repeated
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = address::server)]
    pub join: Vec<String>,
    /// The address that mount lines and the catalog name, if clients reach this machine at another
    #[arg(long, value_name = "HOST", value_parser = address::ip)]
    pub advertise: Option<IpAddr>,
    /// Where helixfs commands and gateways connect [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<Endpoint>,
    /// How long a client that is cut off keeps its locks [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = parse::lease)]
    pub lease: Option<Duration>,
    /// Take this gateway's word on its clients' addresses; may be repeated
    #[arg(long, value_name = "FINGERPRINT", value_delimiter = ',')]
    pub trust_gateway: Vec<Fingerprint>,
    #[command(flatten)]
    pub listeners: ListenerOptions,
    #[command(flatten)]
    pub process: ProcessOptions,
}

#[derive(Args)]
pub struct GatewayOptions {
    /// A server whose volumes can be mounted here; may be repeated
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = address::server)]
    pub join: Vec<String>,
    /// A key from `helixfs keygen`, which shares with --from need
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// How long an NFSv4 client that is cut off keeps its locks [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = parse::lease)]
    pub lease: Option<Duration>,
    #[command(flatten)]
    pub listeners: ListenerOptions,
    #[command(flatten)]
    pub process: ProcessOptions,
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct NetagentOptions {
    #[command(subcommand)]
    pub command: Option<NetagentCommand>,
    /// The link's key, from `helixfs netagent keygen`; both ends need the same
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Wait for the other netagent at this UDP address, such as 0.0.0.0:7422
    #[arg(long, value_name = "ADDR")]
    pub accept: Option<Endpoint>,
    /// Call the other netagent at this address
    #[arg(long, value_name = "ADDR", value_parser = address::netagent)]
    pub dial: Option<String>,
    /// A server on this LAN that holds offered volumes; may be repeated
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = address::server)]
    pub join: Vec<String>,
    /// The names or ids of the volumes that the other LAN may reach
    #[arg(long, value_name = "VOLUME", num_args = 1.., value_delimiter = ',')]
    pub offer: Vec<Offer>,
    /// Where commands and gateways connect for the other LAN's volumes [default: 127.0.0.1:7420, or off with --offer]
    #[arg(long, value_name = "ADDR|off")]
    pub listen: Option<Endpoint>,
    /// The address that the catalog names, if clients reach this machine at another
    #[arg(long, value_name = "HOST", value_parser = address::ip)]
    pub advertise: Option<IpAddr>,
    /// Where the status page, /metrics and /healthz are served [default: off]
    #[arg(long, value_name = "ADDR|off")]
    pub http: Option<Endpoint>,
    #[command(flatten)]
    pub process: ProcessOptions,
}

#[derive(Subcommand)]
pub enum NetagentCommand {
    /// Print a new key for a link, or put it in a file that is not there yet
    Keygen {
        /// Where the key is kept [default: it is printed]
        file: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct ProcessOptions {
    /// Read settings from this file; variables such as HELIXFS_LOG_FORMAT override it, and flags override both
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Another host name that the status page, /metrics and /healthz answer to; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = address::host_name)]
    pub http_names: Vec<String>,
    /// What to log: off, error, warn, info, debug or trace; also for one part, as in warn,volumes=info [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log: Option<Levels>,
    /// How to write the log to standard error [default: text]
    #[arg(long, value_name = "text|json")]
    pub log_format: Option<Format>,
    /// A catalog file, the URLs of etcd, or off [default: $HELIXFS_CATALOG, or $HELIXFS_HOME/catalog.toml]
    #[arg(long, value_name = "FILE|URL")]
    pub catalog: Option<String>,
}

#[derive(Args)]
pub struct ListenerOptions {
    /// Where NFS and MOUNT listen [default: 127.0.0.1:2049]
    #[arg(long, value_name = "ADDR|off")]
    pub nfs: Option<Endpoint>,
    /// Where 9P listens, or the path of a Unix socket; may be repeated [default: 127.0.0.1:5640]
    #[arg(long = "9p", value_name = "ADDR|PATH|off", value_delimiter = ',')]
    pub ninep: Vec<Endpoint>,
    /// Where a portmapper listens, for clients that cannot name a port [default: off]
    #[arg(long, value_name = "ADDR|off")]
    pub portmapper: Option<Endpoint>,
    /// Where the status page, /metrics and /healthz are served [default: 127.0.0.1:7421]
    #[arg(long, value_name = "ADDR|off")]
    pub http: Option<Endpoint>,
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check the configuration of a server, a gateway or a netagent, and the catalog and keys that it names
    Check {
        /// The file [default: $HELIXFS_CONFIG]
        file: Option<PathBuf>,
    },
}
