//! The `twillfs` binary on real mounts: one file for each topic.

#[path = "../common/mod.rs"]
mod common;
mod support;

mod access;
mod advice;
mod ahead;
mod backup;
mod btrfs;
mod claims;
mod codes;
mod compression;
mod encryption;
mod extract;
mod fast;
mod growing;
mod input;
mod lifecycle;
mod logging;
mod machines;
mod monitoring;
mod power;
mod remains;
mod replace;
mod replicas;
mod restoring;
mod retention;
mod returning;
mod room;
mod scrub;
mod secrets;
mod sharing;
mod sick;
mod snapshots;
mod space;
mod spares;
mod spellings;
mod standing;
mod telling;
mod trust;
mod unmounted;
mod views;
mod waiting;
