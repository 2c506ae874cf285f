//! What several commands have in common.

pub mod code_choice;
pub mod duration;
pub mod health;
pub mod job;
pub mod output;
pub mod passphrase;
pub mod paths;
pub mod rate;
pub mod target;
mod terminal;
pub mod transfer;
