//! What every part of helixfs agrees on: capabilities, the standard server interface, and the
//! transport that carries it between processes.
//!
//! A client presents a [`Token`] with [`op::Attach`] and gets a [`Handle`]. Every other request
//! in [`op`] names objects by handle, and goes to a volume through an [`Agent`].

mod attributes;
mod caller;
mod error;
mod grant;
mod handle;
mod ids;
mod interface;
mod key;
pub mod limits;
mod lock;
mod name;
pub mod network;
pub mod op;
pub mod pipeline;
mod rights;
mod throttle;
mod token;

pub use attributes::{Attributes, Before, Change, Device, Kind, Node, SetTime, Settings, Timestamp};
pub use caller::{Caller, Groups, Identity, Owner, RequestId};
pub use error::{Error, Refusal, Result};
pub use grant::{GrantInfo, Terms};
pub use handle::Handle;
pub use ids::{GrantId, ObjectId, OpenId, Seal, ViewId, VolumeId};
pub use interface::{Agent, Operation, Pending, Server};
pub use key::VolumeKey;
pub use lock::{ByteLock, LockKind, LockOwner, Span};
pub use name::{Escaped, Name};
pub use rights::{Access, Rights, UnknownRight};
pub use throttle::Throttle;
pub use token::{Token, TokenError};
