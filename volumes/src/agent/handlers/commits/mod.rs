//! Requests about commits of file sets, on one volume or across several.

pub mod file_sets;
mod merge;
pub mod outcomes;
mod prepare;
pub mod restores;
mod steps;
