//! The file system: content, objects and the directories that name them. It knows nothing of capabilities.

pub mod content;
pub mod directories;
pub mod objects;
