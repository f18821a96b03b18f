//! Who a volume is: its keys, the seals that they make, and whether it is the one that serves.

pub mod notes;
pub mod seals;
pub mod secrets;
pub mod station;
