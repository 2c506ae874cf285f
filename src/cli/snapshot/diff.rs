//! `twillfs snapshot diff`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use super::{named, snapshots};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::say;
use crate::cli::shared::passphrase::KeyFile;
use crate::cli::shared::target::{Access, Target};
use crate::control::{DiffLine, Part, Request, SnapshotRequest};
use crate::fs::{Fate, Kind};

const LINES_AT_ONCE: usize = 1024;

/// List what was added, changed, removed and renamed between two snapshots, or since one
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFile,
    /// The pool's mountpoint, a path inside it, or its directories joined by colons
    #[arg(value_name = "MNT")]
    pool: PathBuf,
    /// The snapshot to start from
    #[arg(value_name = "A")]
    from: String,
    /// The snapshot to compare it with; the default is the files as they are now
    #[arg(value_name = "B")]
    to: Option<String>,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::find(&[args.pool], Access::Look, args.key.or_ask()?)?;
    let all = snapshots(&mut target, false)?;
    let id = |name: &str| named(&all, name).map(|snapshot| snapshot.id);
    let (from, to) = (id(&args.from)?, args.to.as_deref().map(id).transpose()?);
    let mut lines = Vec::new();
    target.call_in_parts(Request::Snapshot(SnapshotRequest::Diff { from, to }), &mut |part| {
        if let Part::Differences(some) = part {
            lines.extend(some);
        }
        Ok(())
    })?;
    lines.sort_unstable_by(|a, b| (Path::new(&a.path), a.fate).cmp(&(Path::new(&b.path), b.fate)));

    // There may be millions, so they are never all text at once.
    let last = lines.len().saturating_sub(1);
    let render = |index: usize| match args.json {
        true => format!("  {}{}", as_json(&lines[index]), if index < last { "," } else { "" }),
        false => as_text(&lines[index]),
    };
    args.json.then(|| say("[")).transpose()?;
    for first in (0..lines.len()).step_by(LINES_AT_ONCE) {
        let some = first..lines.len().min(first + LINES_AT_ONCE);
        say(some.map(render).collect::<Vec<_>>().join("\n"))?;
    }
    args.json.then(|| say("]")).transpose()?;
    Ok(EXIT_OK)
}

fn word(fate: Fate) -> &'static str {
    match fate {
        Fate::Added => "added",
        Fate::Changed => "changed",
        Fate::Removed => "removed",
        Fate::Renamed => "renamed",
    }
}

fn as_text(line: &DiffLine) -> String {
    let slash = if line.kind == Kind::Directory && line.path != "/" { "/" } else { "" };
    let old = line.old_path.as_ref().map(|old| format!("{old}{slash} -> "));
    format!("{:8}{}{}{slash}", word(line.fate), old.unwrap_or_default(), line.path)
}

fn as_json(line: &DiffLine) -> serde_json::Value {
    let kind = match line.kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharacterDevice => "character-device",
        Kind::BlockDevice => "block-device",
    };
    json!({ "change": word(line.fate), "type": kind, "path": line.path, "old_path": line.old_path })
}
