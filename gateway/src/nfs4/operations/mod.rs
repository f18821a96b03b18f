//! The operations of NFSv4. Each decodes, asks a volume and encodes.

pub mod attributes;
pub mod clients;
pub mod content;
pub mod copies;
pub mod entries;
pub mod handles;
pub mod listing;
pub mod locks;
pub mod opens;
mod root;
pub mod states;
pub mod xattrs;

use helixfs_wire::op::Durability;

/// NFS has no call that makes these changes stable later.
const NAMESPACE: Durability = Durability::StableUnlessScratch;
