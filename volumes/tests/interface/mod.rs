//! The standard server interface. `volume` runs these by direct call, and `network` over TLS.

mod amplification;
mod capabilities;
mod client_leases;
mod directories;
mod folder_instances;
mod forks;
mod instances;
mod links;
mod locks;
mod permissions;
mod quotas;
mod ranges;
mod sets;
mod snapshots;
mod two_phase;
mod users;
