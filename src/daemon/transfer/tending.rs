//! What a sender may ask of a replica beside taking streams: to compare its files with a snapshot,
//! and with `--rollback` to put them right and to take lost blocks again.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use anyhow::{Result, bail, ensure};
use twox_hash::XxHash3_64;

use super::sessions::Session;
use super::{hex, snapshot_with};
use crate::control::transfer::{Answer, Blocks, ReplicaRequest};
use crate::fs::Filesystem;
use crate::fs::transfer::{Failure, MOST_REFILLED_BLOCKS, Terms};
use crate::text::plain;
use crate::volume::{Anchor, BLOCK_BYTES, Version};

/// So many fit an answer.
const MOST_LOST_RUNS: usize = 65_536;

pub(super) fn answer(
    filesystem: &Filesystem,
    session: &Session<'_>,
    terms: Terms,
    request: ReplicaRequest,
    input: &mut impl Read,
) -> Result<Answer> {
    Ok(match request {
        ReplicaRequest::KeepAlive => Answer::Ready,
        ReplicaRequest::Compare(guid) => {
            let id = guid.map(|guid| snapshot_with(filesystem, &guid)).transpose()?;
            Answer::Same(filesystem.has_files_of(id)?)
        }
        _ if !terms.rolls_back => bail!("that needs `twillfs receive --rollback`"),
        ReplicaRequest::RollBack(guid) => {
            let id = snapshot_with(filesystem, &guid)?;
            // The next stream builds on it.
            filesystem.volume().anchor(Anchor::Received, id)?;
            let kept_in = filesystem.roll_back(id, &filesystem.keeper_name(), session)?;
            if let Some(keeper) = &kept_in {
                log::info!(
                    "rolled back for a sender; the files from before are in {}",
                    plain(keeper)
                );
            }
            Answer::RolledBack { kept_in }
        }
        ReplicaRequest::ListLost(guids) => Answer::Lost(list_lost(filesystem, guids)?),
        ReplicaRequest::Refill { lost, checksum } => {
            ensure!(lost.count <= MOST_REFILLED_BLOCKS, Failure::Unsound("blocks out of range"));
            let mut bytes = vec![0; lost.count as usize * BLOCK_BYTES];
            input.read_exact(&mut bytes).map_err(Failure::from)?;
            ensure!(XxHash3_64::oneshot(&bytes) == checksum, Failure::Damaged);
            let version =
                Version { file: lost.file, snapshot: snapshot_with(filesystem, &lost.snapshot)? };
            Answer::Refilled(filesystem.refill(version, lost.first, bytes.into())?)
        }
    })
}

fn list_lost(filesystem: &Filesystem, guids: Vec<String>) -> Result<Vec<Blocks>> {
    let (volume, guids) = (filesystem.volume(), HashSet::<String>::from_iter(guids));
    let all =
        volume.snapshots().into_iter().map(|snapshot| (snapshot.id, hex(snapshot.label.guid)));
    let shared: HashMap<_, _> = all.filter(|(_, guid)| guids.contains(guid)).collect();
    let lost = volume.lost_in(&shared.keys().copied().collect(), MOST_LOST_RUNS)?;
    let parts = lost.into_iter().flat_map(|(Version { file, snapshot }, run)| {
        let guid = &shared[&snapshot];
        run.clone().step_by(MOST_REFILLED_BLOCKS as usize).map(move |first| Blocks {
            snapshot: guid.clone(),
            file,
            first,
            count: MOST_REFILLED_BLOCKS.min(run.end - first),
        })
    });
    Ok(parts.take(MOST_LOST_RUNS).collect())
}
