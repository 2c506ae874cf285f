//! Reads a file of the pool from start to end, and steps over what is lost.

use std::ops::Range;

use bytes::Bytes;

use super::listing::end_of_damage;
use crate::fs::{self, Attributes, Filesystem, InodeId};
use crate::volume::BLOCK_BYTES;

const CHUNK_BYTES: u64 = 1 << 20;

/// What lies between pieces is a hole.
pub enum Piece {
    Data { offset: u64, bytes: Bytes },
    Lost(Range<u64>),
}

pub struct Contents<'a> {
    filesystem: &'a Filesystem,
    inode: InodeId,
    size_bytes: u64,
    offset: u64,
    /// Where the data at `offset` ends.
    run_end: u64,
    /// Where the holes are cannot be told, since the file's block map is damaged ahead.
    is_blind: bool,
    /// Up to here reading goes by single blocks, since the chunk as a whole failed.
    careful_until: u64,
}

impl<'a> Contents<'a> {
    pub fn new(filesystem: &'a Filesystem, file: &Attributes) -> Contents<'a> {
        Contents {
            filesystem,
            inode: file.inode,
            size_bytes: file.size_bytes,
            offset: 0,
            run_end: 0,
            is_blind: false,
            careful_until: 0,
        }
    }

    fn read(&self, range: Range<u64>) -> fs::Result<Bytes> {
        self.filesystem.read(self.inode, range.start, (range.end - range.start) as usize)
    }

    fn find_run(&mut self) {
        let start = self.filesystem.seek_data(self.inode, self.offset);
        let run =
            start.and_then(|start| Ok((start, self.filesystem.seek_hole(self.inode, start)?)));
        self.is_blind = run.is_err();
        (self.offset, self.run_end) = match run {
            Ok(run) => run,
            Err(fs::Error::PastEnd) => (self.size_bytes, self.size_bytes),
            Err(_) => (self.offset, self.size_bytes),
        };
    }

    /// Whether any block of the chunk at `start` reads. All do past the end of the file.
    fn has_remains(&self, start: u64) -> bool {
        let mut blocks = (start..start.saturating_add(CHUNK_BYTES)).step_by(BLOCK_BYTES);
        blocks.any(|block| self.read(block..block + 1).is_ok())
    }

    /// The chunk up to `end` did not read. Returns what is surely lost from its start on.
    fn meet_damage(&mut self, end: u64) -> Option<Range<u64>> {
        self.careful_until = end;
        if !self.is_blind {
            return None;
        }
        // The map may be sound again after this.
        self.run_end = end;
        if self.has_remains(self.offset) {
            return None;
        }
        // One lost node of a sparse file's map can stand for more blocks than could ever be tried.
        let start = self.offset;
        let next = end_of_damage(start, CHUNK_BYTES, |start| self.has_remains(start));
        self.offset = next.unwrap_or(u64::MAX).min(self.size_bytes);
        Some(start..self.offset)
    }
}

impl Iterator for Contents<'_> {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        while self.offset < self.size_bytes {
            if self.offset >= self.run_end {
                self.find_run();
                continue;
            }
            let (offset, is_careful) = (self.offset, self.offset < self.careful_until);
            let length_bytes = if is_careful { BLOCK_BYTES as u64 } else { CHUNK_BYTES };
            let end = self.run_end.min(offset + length_bytes);
            let piece = match self.read(offset..end) {
                Ok(bytes) if self.is_blind && bytes.iter().all(|&byte| byte == 0) => None,
                Ok(bytes) => Some(Piece::Data { offset, bytes }),
                Err(_) if is_careful => Some(Piece::Lost(offset..end)),
                Err(_) => match self.meet_damage(end) {
                    Some(lost) => return Some(Piece::Lost(lost)),
                    None => continue,
                },
            };
            self.offset = end;
            if piece.is_some() {
                return piece;
            }
        }
        None
    }
}
