//! A volume honours a [ticket](helixfs_wire::Token::ticket) once, but a kernel presents it again: NFSv4 while it
//! mounts, and 9P for each further user. So the gateway answers for the client that has redeemed it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use helixfs_wire::{Node, Token, op};
use parking_lot::Mutex;

use crate::limits;

/// One client's latest tickets, and the folders that they led to.
#[derive(Default)]
pub struct Redeemed(Mutex<VecDeque<(Token, Node, Instant)>>);

impl Redeemed {
    pub fn note(&self, request: &op::Attach, root: Node) {
        if request.token.ticket_of().is_some() && request.path.is_empty() {
            let mut latest = self.0.lock();
            latest.push_front((request.token, root, Instant::now()));
            latest.truncate(limits::REDEEMED_TICKETS);
        }
    }

    pub fn recall(&self, request: &op::Attach, within: Duration) -> Option<Node> {
        let latest = self.0.lock();
        let (_, root, at) = latest.iter().find(|(it, ..)| *it == request.token && request.path.is_empty())?;
        (at.elapsed() < within).then_some(*root)
    }
}
