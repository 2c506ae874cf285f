//! `twillfs snapshot list`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};

use super::clock::Calendar;
use super::{snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::{Align, say, table};
use crate::cli::shared::passphrase::KeyFile;
use crate::cli::shared::target::{Access, Target};
use crate::control::SnapshotInfo;
use crate::text::{plain, size};

/// List the snapshots, oldest first, with the space that deleting each would free
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFile,
    /// The pool's mountpoint, a path inside it, or its directories
    #[arg(value_name = "MNT|DIR", required = true)]
    pool: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<u8> {
    let all = snapshots(&mut Target::find(&args.pool, Access::Look, args.key.or_ask()?)?, true)?;
    Calendar::of(&all).warn();
    say(if args.json { format!("{:#}", as_json(&all)) } else { as_text(&all) })?;
    Ok(EXIT_OK)
}

fn as_json(all: &[SnapshotInfo]) -> Value {
    let describe = |snapshot: &SnapshotInfo| {
        json!({
            "name": plain(&snapshot.name),
            "taken": utc(snapshot.taken),
            "locked_until": snapshot.locked_until.map(utc),
            "exclusive_bytes": snapshot.exclusive_bytes,
        })
    };
    all.iter().map(describe).collect()
}

fn as_text(all: &[SnapshotInfo]) -> String {
    if all.is_empty() {
        return "There are no snapshots; `twillfs snapshot create` takes one.".into();
    }
    let mut rows = vec![["NAME", "TAKEN", "FREES", "LOCKED UNTIL"].map(String::from).to_vec()];
    rows.extend(all.iter().map(|snapshot| {
        vec![
            plain(&snapshot.name),
            utc(snapshot.taken),
            snapshot.exclusive_bytes.map_or("?".into(), size),
            snapshot.locked_until.map_or("-".into(), utc),
        ]
    }));
    table(&rows, Align::Left).trim_end().into()
}
