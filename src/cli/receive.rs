//! `twillfs receive`. It is also the far end of `replicate`, which it knows by the question that
//! comes first, so that one forced ssh command serves both.

use std::io::{self, ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::shared::output::{self, say};
use super::shared::transfer::{self, STRANGE_ANSWER};
use super::snapshot::parse_lock;
use super::{EXIT_FAILURE, EXIT_OK};
use crate::control::transfer::{Answer, TransferRequest};
use crate::fs::transfer::Terms;
use crate::text::{plain, size};

/// Read a stream from standard input, and add its snapshot to a pool
///
/// The pool's files become the snapshot's. They must be as in the snapshot on which the stream
/// builds; for a full stream, there must be none. No snapshot is ever deleted.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// If the files are not so, keep them in a snapshot and receive all the same
    #[arg(long)]
    rollback: bool,
    /// Let no command delete what is received for this long, such as 30d
    #[arg(long, value_name = "DURATION", value_parser = parse_lock)]
    lock: Option<Duration>,
    /// Read nothing; end any transfer into the pool, and free what has come of it
    #[arg(long, conflicts_with_all = ["rollback", "lock"])]
    abort: bool,
}

pub fn run(Args { mountpoint, rollback, lock, abort }: Args) -> Result<u8> {
    if abort {
        return abandon(&mountpoint);
    }
    ensure!(
        !io::stdin().is_terminal(),
        "a stream does not come from a terminal; pipe `twillfs send` in, or redirect a file"
    );
    let terms = Terms { rolls_back: rollback, lock, is_resumable: false };
    let mut line = transfer::ask(&mountpoint, TransferRequest::Receive(terms))?;
    let feeder = line.feeder(io::stdin(), |error| {
        if !matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) {
            output::complain(format!("cannot read the stream: {error}"));
        }
    })?;
    std::thread::Builder::new().name("feed".into()).spawn(feeder)?;
    let mut is_for_replicate = false;
    loop {
        let answer = line.answer_or_failure()?;
        is_for_replicate |= matches!(answer, Answer::Holdings { .. });
        match &answer {
            Answer::Done => return Ok(EXIT_OK),
            _ if is_for_replicate => answer.write(io::stdout()).context("the sender has left")?,
            // In a pipe from `send`, it must be plain which of the two pools this is about.
            Answer::Failed(reason) => bail!("cannot receive into {}: {reason}", plain(&mountpoint)),
            Answer::Received { sent_as, .. } => {
                say(format!("received {}{}", plain(sent_as), transfer::remarks(&answer)?))?;
            }
            _ => bail!(STRANGE_ANSWER),
        }
        if let Answer::Failed(_) = answer {
            return Ok(EXIT_FAILURE);
        }
    }
}

fn abandon(mountpoint: &Path) -> Result<u8> {
    say(match transfer::ask(mountpoint, TransferRequest::Abandon)?.answer()? {
        Answer::Abandoned(None) => "no snapshot was being received".to_owned(),
        Answer::Abandoned(Some(incoming)) if incoming.is_landing => {
            format!("{} had come whole, and is now in place", plain(incoming.name))
        }
        Answer::Abandoned(Some(incoming)) => {
            format!("gave up {} of {}", size(incoming.data_bytes), plain(incoming.name))
        }
        _ => bail!(STRANGE_ANSWER),
    })?;
    Ok(EXIT_OK)
}
