//! Recognises a request that is sent again because the server stopped before it could reply.
//!
//! Its id is stored by the very transaction that carries it out. Without that, a `mkdir` caught by
//! a crash would report that its own directory already exists.

use std::collections::HashSet;
use std::time::Instant;

use helixfs_protocol::{RequestId, Result};

use crate::format::keys;
use crate::index::{Index, Until};
use crate::limits;
use crate::store::Transaction;

pub struct Receipts {
    before_start: HashSet<RequestId>,
    started: Instant,
}

impl Receipts {
    pub fn load(index: &Index) -> Result<Self> {
        let records = index.scan(&keys::receipt(0), Until::EndOfTable, limits::RECEIPTS as usize)?;
        Ok(Self { before_start: records.into_iter().map(|(_, id)| id).collect(), started: Instant::now() })
    }

    /// Says whether the request has already been carried out. If not, `transaction` is its receipt.
    pub fn check_in(&self, transaction: &mut Transaction<'_>, request: Option<RequestId>) -> Result<bool> {
        let Some(request) = request else { return Ok(false) };
        if self.before_start.contains(&request) && self.started.elapsed() < limits::RECEIPT_LIFETIME {
            return Ok(true);
        }
        transaction.totals.last_receipt += 1;
        transaction.put(keys::receipt(transaction.totals.last_receipt % limits::RECEIPTS), &request)?;
        Ok(false)
    }
}
