//! The real binary, through its commands and its sockets.
//!
//! Tests that need QEMU, root or outside programs are ignored here. `.ci/run` installs what they
//! need and runs them.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod archives;
mod backups;
mod browser;
mod bundles;
mod catalogs;
mod checks;
mod clocks;
mod commands;
mod configuration;
mod copies;
mod disks;
mod etcd;
mod exports;
mod failovers;
mod floods;
mod footprint;
mod gateways;
mod home;
mod http;
mod instances;
mod kernel;
mod keyring;
mod lans;
mod library;
mod local_tree;
mod logins;
mod loop_disk;
mod mirrors;
mod monitoring;
mod namespace;
mod netagent;
mod netagents;
mod nfs;
mod nfs4;
mod nfs4_client;
mod nfs4_state;
mod nfs_client;
mod ninep;
mod ninep_client;
mod outside_clients;
mod pair;
mod process;
mod promotions;
mod quotas;
mod relay;
mod releases;
mod rpc;
mod s3;
mod seeing;
mod server;
mod serving;
mod sync;
mod terminal;
mod transactions;
mod versions;
mod volumes;
mod wire;
