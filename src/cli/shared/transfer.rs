//! What `send`, `receive` and `replicate` have in common.

use std::path::Path;

use anyhow::{Result, bail};

use super::target::Target;
use crate::control::transfer::{Answer, Line, Listed, TransferRequest};
use crate::text::plain;

pub const STRANGE_ANSWER: &str = "the answer makes no sense; is that another version of twillfs?";

/// A stream is of a whole pool, so a path inside one will not do.
pub fn ask(mountpoint: &Path, request: TransferRequest) -> Result<Line> {
    let Target::Mounted { client, .. } = Target::mounted(mountpoint)? else {
        bail!("no pool is mounted at {}", plain(mountpoint));
    };
    client.into_line(request)
}

/// The oldest first.
pub fn snapshots(mountpoint: &Path) -> Result<Vec<Listed>> {
    let Answer::Snapshots(all) = ask(mountpoint, TransferRequest::List)?.answer()? else {
        bail!(STRANGE_ANSWER);
    };
    Ok(all)
}

/// What there is to say of a receipt, beyond the sender's name for the snapshot.
pub fn remarks(answer: &Answer) -> Result<String> {
    let Answer::Received { name, sent_as, kept_in } = answer else { bail!(STRANGE_ANSWER) };
    let renamed =
        (name != sent_as).then(|| format!("; that name is taken, so it is {}", plain(name)));
    let kept = kept_in.iter().map(|kept| format!("; the files from before are in {}", plain(kept)));
    Ok(renamed.into_iter().chain(kept).collect())
}
