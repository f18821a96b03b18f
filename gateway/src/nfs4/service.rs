//! What all NFSv4 calls of a gateway share.

use std::sync::Arc;

use helixfs_wire::Timestamp;

use super::state::{Clients, LeaseKeeper};
use crate::backend::Backend;
use crate::in_doubt::InDoubtList;

pub struct Service {
    pub(super) backend: Backend,
    pub clients: Arc<Clients>,
    pub(super) keeper: LeaseKeeper,
    pub(super) in_doubt: InDoubtList,
    pub(super) started: Timestamp,
}

impl Service {
    pub fn new(backend: Backend) -> Self {
        let clients = Clients::new(backend.lease);
        let keeper = LeaseKeeper { backend: backend.clone(), clients: Arc::clone(&clients) };
        Self { backend, clients, keeper, in_doubt: InDoubtList::new(), started: Timestamp::now() }
    }
}
