//! The process behind a mount: it drives the pool, answers commands and shuts down in order.

mod damage;
mod drivers;
mod hook;
mod lifecycle;
mod logger;
mod opening;
mod process;
mod scope;
mod service;
mod snapshots;
mod standing;
mod transfer;
mod tuning;

pub(crate) use lifecycle::{Settings, serve};
pub(crate) use logger::log_if_asked;
pub(crate) use opening::{Unreadable, label_path, open_pool};
pub(crate) use process::{Forked, Parent, fork};
pub(crate) use service::Service;
pub(crate) use snapshots::check_name;
#[cfg(test)]
pub(crate) use transfer::serve as serve_transfer;
pub(crate) use tuning::tune;
