//! The file system: content, objects and the directories that name them. It knows nothing of capabilities.

pub mod content;
pub mod directories;
mod objects;

pub use directories::locations::Subject;
pub use directories::{Child, DOT_COOKIE, DOT_DOT_COOKIE};
pub use objects::user::User;
pub use objects::{ENDED_LINK, Inode, forks, posix, usage_records, xattrs};
