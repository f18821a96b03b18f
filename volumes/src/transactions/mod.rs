//! A volume's part in commits across volumes, and in requests that are sent again.

pub mod begun;
pub mod doubts;
pub mod edits;
pub mod receipts;
pub mod unfinished;
