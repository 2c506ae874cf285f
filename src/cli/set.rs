//! `twillfs set`.

use std::path::PathBuf;

use anyhow::Result;

use super::EXIT_OK;
use super::shared::output::say;
use super::shared::target::Target;
use crate::control::Request;
use crate::volume::Compression;

/// Change how a pool stores new data
///
/// The setting is kept in the pool. `twillfs restripe` brings old data to it.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// compress=zstd, compress=zstd:LEVEL with a level from 1 to 19, or compress=off
    #[arg(value_name = "NAME=VALUE", value_parser = parse)]
    setting: Compression,
}

fn parse(text: &str) -> Result<Compression, String> {
    match text.split_once('=') {
        Some((name, value)) if name.eq_ignore_ascii_case("compress") => value.parse(),
        _ => Err("the only setting is compress, as in compress=zstd or compress=off".to_owned()),
    }
}

pub fn run(args: Args) -> Result<u8> {
    Target::mounted(&args.mountpoint)?.call(Request::SetCompression(args.setting))?;
    say(format!("Compression is {} for new data. Old data stays as it is.", args.setting))?;
    Ok(EXIT_OK)
}
