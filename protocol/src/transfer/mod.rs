//! Walks, copies, synchronizes, compares and removes trees of files, in a number of round trips that does not grow with
//! their number.
//!
//! A [`transfer`] has three stages that run at once. `plan` merges a walk of each side into steps, `content` compares and
//! fetches what those need, and the target applies them in batches. Either side is `local` or `remote`.
//!
//! Nothing here prints. Progress and warnings go to a callback, as [`Event`]s.

mod attributes;
mod compare;
mod content;
mod large;
pub mod local;
mod options;
mod pipeline;
mod plan;
mod pull;
pub mod remote;
mod report;
mod sides;
pub mod source;
mod step;

pub use compare::{compare, versions};
pub use options::{Options, Purpose};
pub use pipeline::{Source, Target, transfer};
pub use remote::{Remote, Tree};
pub use report::{Cause, Changed, Event, Failure, Report, kind_name};
