//! `twillfs set`.

use std::path::PathBuf;

use anyhow::Result;

use super::EXIT_OK;
use super::shared::output::say;
use super::shared::target::Target;
use super::snapshot::save_mapped_pages;
use crate::control::Request;
use crate::volume::Compression;

/// Change a setting of a pool
///
/// The setting is kept in the pool. `twillfs restripe` brings old data to a new compression.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// compress=zstd, compress=zstd:LEVEL with a level from 1 to 19, or compress=off;
    /// replica=on, under which only received snapshots change the files, or replica=off
    #[arg(value_name = "NAME=VALUE", value_parser = parse)]
    setting: Setting,
}

#[derive(Clone, Copy)]
enum Setting {
    Compress(Compression),
    Replica(bool),
}

fn parse(text: &str) -> Result<Setting, String> {
    let (name, value) = text.split_once('=').unwrap_or_default();
    match (&*name.to_ascii_lowercase(), &*value.to_ascii_lowercase()) {
        ("compress" | "compression", _) => value.parse().map(Setting::Compress),
        ("replica", "on") => Ok(Setting::Replica(true)),
        ("replica", "off") => Ok(Setting::Replica(false)),
        ("replica", _) => Err("give replica=on or replica=off".to_owned()),
        _ => {
            Err("the settings are compress and replica, as in compress=zstd or replica=on"
                .to_owned())
        }
    }
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    match args.setting {
        Setting::Compress(setting) => {
            target.call(Request::SetCompression(setting))?;
            say(format!("Compression is {setting} for new data. Old data stays as it is."))?;
        }
        Setting::Replica(true) => {
            save_mapped_pages(&mut target, &args.mountpoint)?;
            target.call(Request::SetReplica(true))?;
            say(
                "The pool is a replica: it receives snapshots, and programs cannot change its files.",
            )?;
        }
        Setting::Replica(false) => {
            target.call(Request::SetReplica(false))?;
            say(
                "Programs can change the pool's files. Stop any replication to it that uses --rollback.",
            )?;
        }
    }
    Ok(EXIT_OK)
}
