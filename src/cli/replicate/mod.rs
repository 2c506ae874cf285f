//! `twillfs replicate`.

mod destination;
mod far_end;
mod meter;

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use self::destination::Destination;
use self::far_end::FarEnd;
use self::meter::Meter;
use super::EXIT_OK;
use super::scrub::parse_rate;
use super::shared::output::{self, say};
use super::shared::transfer::{self, STRANGE_ANSWER};
use crate::control::transfer::{Answer, Sending, TransferRequest};
use crate::text::{plain, size};
use crate::volume::SnapshotId;

const BUFFER_BYTES: usize = 256 << 10;

/// Send another pool every snapshot that is newer than the last one they share
///
/// After a cut, the same command goes on where it stopped.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The other pool's mountpoint; write ./ before a local one that has a colon
    #[arg(value_name = "[HOST:]DEST")]
    destination: OsString,
    /// The shell command that reaches HOST [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    rsh: Option<OsString>,
    /// Send at most this many bytes a second, such as 5M
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit: Option<u64>,
    /// If DEST's files have changed since the shared snapshot, keep them in a snapshot and go on
    #[arg(long)]
    rollback: bool,
}

pub fn run(args: Args) -> Result<u8> {
    let destination = Destination::parse(&args.destination)?;
    let number = destination.number();
    let all = transfer::snapshots(&args.mountpoint)?;
    let newest =
        all.last().context("the pool has no snapshot; `twillfs snapshot create` takes one")?;
    let name = plain(&args.destination);
    let mut far_end = FarEnd::start(destination.receiver(args.rsh.as_deref(), args.rollback)?)?;
    let Answer::Holdings { snapshots, mut bookmark } =
        far_end.ask().with_context(|| format!("cannot reach {name}"))?
    else {
        bail!(STRANGE_ANSWER);
    };
    let held: HashSet<String> = snapshots.into_iter().collect();
    let shared = all.iter().rposition(|one| held.contains(&one.guid));
    let mut base = shared.map(|index| all[index].id);
    for one in &all[shared.map_or(0, |index| index + 1)..] {
        anchor(&args, number, base, one.id);
        let sending = Sending { snapshot: one.id, base, bookmark: bookmark.take() };
        let (bytes, remarks) = send(&args, sending, &one.name, &mut far_end)
            .with_context(|| format!("cannot send {} to {name}", plain(&one.name)))?;
        say(format!("sent {} ({}){remarks}", plain(&one.name), size(bytes)))?;
        base = Some(one.id);
    }
    anchor(&args, number, base, newest.id);
    far_end.finish()?;
    say(format!("{name} is up to date with {}", plain(&newest.name)))?;
    Ok(EXIT_OK)
}

fn anchor(args: &Args, destination: u32, sent: Option<SnapshotId>, sending: SnapshotId) {
    let request = TransferRequest::Anchor { destination, sent, sending };
    // A source may be read-only, and then nothing prunes it.
    if let Err(error) = transfer::ask(&args.mountpoint, request).and_then(|mut line| line.answer())
    {
        log::debug!("prune may delete the snapshots that are being sent: {error:#}");
    }
}

/// Returns how many bytes went, and what else there is to say.
fn send(args: &Args, sending: Sending, name: &str, far_end: &mut FarEnd) -> Result<(u64, String)> {
    let bar = output::progress_bar("").with_prefix(plain(name));
    if !bar.is_hidden() {
        let request = TransferRequest::Measure(sending.clone());
        let Answer::Bytes(bytes) = transfer::ask(&args.mountpoint, request)?.answer()? else {
            bail!(STRANGE_ANSWER);
        };
        bar.set_length(bytes);
    }
    let meter = Meter::new(far_end.input(), args.limit, &bar);
    let mut output = BufWriter::with_capacity(BUFFER_BYTES, meter);
    let mut line = transfer::ask(&args.mountpoint, TransferRequest::Send(sending))?;
    let written = line.copy_stream(&mut output)?.and_then(|()| output.flush());
    drop(output);
    // If the far end has stopped reading, its answer says why.
    let answer = far_end.answer()?;
    ensure!(written.is_ok(), STRANGE_ANSWER);
    Ok((bar.position(), transfer::remarks(&answer)?))
}
