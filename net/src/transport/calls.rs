//! A client's calls that have no answer yet, kept so that they can be sent again.

use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Caller, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::frames::{self, CallId, FromClient};
use crate::pipeline::Frame;

/// A call on its way to the connection's task.
pub(super) struct Submitted {
    pub caller: Caller,
    pub request: Request,
    pub answer: oneshot::Sender<Result<Reply>>,
    /// A slot, and a share of the bytes in flight. The call that goes with the greeting needs neither.
    pub permits: Option<[OwnedSemaphorePermit; 2]>,
}

struct Unanswered {
    number: u64,
    frame: Frame,
    /// A session may have carried the call out, and the call is not safe to repeat.
    in_doubt: bool,
    is_read_only: bool,
    answer: oneshot::Sender<Result<Reply>>,
    _permits: Option<[OwnedSemaphorePermit; 2]>,
}

impl Unanswered {
    fn send(&mut self) -> Frame {
        self.in_doubt = !self.is_read_only;
        self.frame.clone()
    }
}

#[derive(Default)]
pub(super) struct Calls {
    slots: Vec<Option<Unanswered>>,
    last_number: u64,
}

impl Calls {
    /// Gives a call a slot. If it is to be sent `now`, returns its frame.
    pub fn add(&mut self, Submitted { caller, request, answer, permits }: Submitted, now: bool) -> Frame {
        let slot = self.slots.iter().position(Option::is_none).unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.last_number += 1;
        let (number, is_read_only) = (self.last_number, request.is_read_only());
        match frames::encode(FromClient::Call(CallId { slot: slot as u8, number }, caller, request)) {
            Ok(frame) => {
                let call =
                    Unanswered { number, frame, in_doubt: false, is_read_only, answer, _permits: permits };
                let call = self.slots[slot].insert(call);
                if now { call.send() } else { Frame::new() }
            }
            Err(cause) => {
                // The caller may have given up, here and below.
                let _ = answer.send(Err(Error::invalid(cause.0)));
                Frame::new()
            }
        }
    }

    pub fn answer(&mut self, id: CallId, result: Result<Reply>) {
        let slot = self.slots.get_mut(usize::from(id.slot));
        if let Some(call) = slot.and_then(|slot| slot.take_if(|call| call.number == id.number)) {
            let _ = call.answer.send(result);
        }
    }

    pub fn are_any(&self) -> bool {
        self.slots.iter().any(Option::is_some)
    }

    pub fn numbers(&self) -> Vec<u64> {
        self.slots.iter().flatten().map(|call| call.number).collect()
    }

    /// The frames of all calls, in the order in which the calls were made.
    pub fn send_all(&mut self) -> impl Iterator<Item = Frame> {
        let mut calls: Vec<_> = self.slots.iter_mut().flatten().collect();
        calls.sort_by_key(|call| call.number);
        calls.into_iter().map(Unanswered::send)
    }

    /// Fails the calls that only a lost session could have answered.
    pub fn fail_in_doubt(&mut self, cause: &Error) {
        for call in self.slots.iter_mut().filter_map(|slot| slot.take_if(|call| call.in_doubt)) {
            let error = Error::Unreachable(format!("{cause}; the request may have taken effect"));
            let _ = call.answer.send(Err(error));
        }
    }

    pub fn fail_all(&mut self, cause: &Error) {
        self.fail_in_doubt(cause);
        for call in self.slots.drain(..).flatten() {
            let _ = call.answer.send(Err(cause.clone()));
        }
    }
}
