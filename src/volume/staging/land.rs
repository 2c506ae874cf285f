//! Landing: staged records replace live ones, and staged blocks change their owner.
//!
//! Each step is one commit that also deletes what it has landed, so a crash loses no place.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::piece::Piece;
use super::{Note, contents, decode_run, hidden_file, live_key};
use crate::codec;
use crate::error::{Error, Result};
use crate::meta::{Changes, Records, Table};
use crate::runs::Runs;
use crate::stripe::Edit;
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::group::{Group, full_record_bytes};
use crate::volume::{Committer, Volume, handover};

const RECORDS_AT_ONCE: usize = 256;

/// What one commit lands, in the form in which snapshots know how to keep what it replaces.
#[derive(Default)]
struct Step {
    group: Group,
    /// By file, the blocks of the pieces that are not holes.
    filled: BTreeMap<u64, Runs>,
    pieces: Vec<(u64, Range<u64>)>,
    bytes: u64,
}

impl Volume {
    /// Refuses all changes from now on, and commits those that came before.
    pub fn keep_writers_out(&self) -> Result<()> {
        self.landing.keeps_writers_out.store(true, SeqCst);
        self.sync()
    }

    /// Only if no crash can bring back a note of the landing.
    pub fn let_writers_in(&self) {
        self.release_landing_room();
        self.landing.keeps_writers_out.store(false, SeqCst);
    }

    /// Commits records that no snapshot keeps, while writers are kept out.
    pub fn save_for_landing(&self, records: Changes) -> Result<()> {
        self.lock()?.save(records)
    }

    /// Does a step. False if nothing is left.
    pub fn land_some(&self) -> Result<bool> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let committer = self.lock()?;
        self.stripes.commit_with(0, |edit, _| committer.land(edit))
    }

    /// Deletes the notes, durably, and lets writers in again.
    pub fn end_landing(&self) -> Result<()> {
        self.save_for_landing(Note::all_deleted())?;
        self.note_activity();
        self.let_writers_in();
        Ok(())
    }

    /// About how many bytes of records a step writes.
    pub(super) fn landing_step_bytes(&self) -> u64 {
        full_record_bytes(self.store.sizes().journal_bytes) / 2
    }
}

impl Committer<'_> {
    fn land(&self, edit: &mut Edit<'_>) -> Result<bool> {
        let Step { group, pieces, filled, bytes } = self.take_step(edit)?;
        if group.records.range(Table::Flags.all()).next().is_some() {
            self.volume.expect_flags();
        }
        self.prepare_for_flags(&group)?;
        self.preserve(edit, &group, &filled)?;
        for (file, blocks) in pieces {
            handover::give_up(edit, file, blocks.clone())?;
            handover::transfer(edit, hidden_file(file), blocks.clone(), file, blocks.start)?;
        }
        edit.records.changes.extend(group.records);
        Ok(bytes > 0)
    }

    /// Takes the first of what is staged off the list.
    fn take_step(&self, edit: &mut Edit<'_>) -> Result<Step> {
        let (store, most_bytes) = (&*self.volume.store, self.volume.landing_step_bytes());
        let (mut step, mut next) = (Step::default(), Some(*contents().start()));
        while let Some(from) = next {
            let found = store.scan(from.to_end_of_table(), RECORDS_AT_ONCE)?;
            next = found.get(RECORDS_AT_ONCE - 1).and_then(|(key, _)| key.next());
            for (key, value) in found {
                let live = live_key(key)?;
                edit.records.delete(key);
                if live.table == Table::Extent {
                    let mut left = decode_run(key, &value)?;
                    while !left.is_empty() && step.bytes < most_bytes {
                        let piece = self.volume.first_piece(live.major, left.clone())?;
                        left.start = piece.blocks.end;
                        step.add(live.major, piece);
                    }
                    if !left.is_empty() {
                        edit.records.put(key, codec::encode(&left.start));
                    }
                } else {
                    let old_bytes = store.get(live)?.map_or(0, |old| old.len());
                    step.bytes += (old_bytes + value.len()) as u64 + EXTENT_BYTES;
                    step.group.records.insert(live, Some(value).filter(|new| !new.is_empty()));
                }
                if step.bytes >= most_bytes {
                    return Ok(step);
                }
            }
        }
        Ok(step)
    }
}

impl Step {
    fn add(&mut self, file: u64, Piece { blocks, filled, frame_bytes, .. }: Piece) {
        self.group.files.entry(file).or_default().punched.insert(blocks.clone());
        self.filled.entry(file).or_default().extend(filled);
        self.bytes += frame_bytes;
        self.pieces.push((file, blocks));
    }
}
