//! When a spinning disk would be done with each request. There is no page cache in front of it.

use std::time::{Duration, Instant};

use crate::disk::FileId;

pub const BYTES_PER_SECOND: f64 = 150e6;
const SEEK: Duration = Duration::from_millis(8);
/// How far the drive reads ahead when idle, and how much it accepts before it has written it.
const BUFFER_BYTES: u64 = 512 << 10;

/// What a disk has done so far.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub index_seeks: u64,
    pub index_read_bytes: u64,
    pub index_written_bytes: u64,
    pub band_written_bytes: u64,
}

pub struct Spindle {
    pub slowdown: u32,
    pub tally: Tally,
    /// Where the last request ended, and whether it was a read.
    head: Option<(FileId, u64, bool)>,
    free_at: Instant,
}

impl Spindle {
    pub fn new() -> Spindle {
        Spindle { slowdown: 1, tally: Tally::default(), head: None, free_at: Instant::now() }
    }

    pub fn read(&mut self, file: FileId, offset: u64, bytes: u64) -> Instant {
        self.serve(file, offset, bytes, true)
    }

    pub fn write(&mut self, file: FileId, offset: u64, bytes: u64) -> Instant {
        self.serve(file, offset, bytes, false) - self.transfer(BUFFER_BYTES)
    }

    pub fn flush(&self) -> Instant {
        self.free_at
    }

    fn transfer(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND) * self.slowdown
    }

    fn serve(&mut self, file: FileId, offset: u64, bytes: u64, is_read: bool) -> Instant {
        let (now, seek) = (Instant::now(), SEEK * self.slowdown);
        // A short gap ahead passes under the head sooner than a seek would end.
        let passing = (self.head)
            .filter(|&(last, end, was_read)| (last, was_read) == (file, is_read) && end <= offset)
            .map(|(_, end, _)| self.transfer(offset - end))
            .filter(|&time| time < seek);
        let start = match passing {
            Some(time) if is_read => self.free_at.max(now - self.transfer(BUFFER_BYTES)) + time,
            Some(time) => self.free_at.max(now) + time,
            None => self.free_at.max(now) + seek,
        };
        match (file, is_read) {
            (FileId::Index, true) => {
                self.tally.index_seeks += u64::from(passing.is_none());
                self.tally.index_read_bytes += bytes;
            }
            (FileId::Index, false) => self.tally.index_written_bytes += bytes,
            (FileId::Band(_), false) => self.tally.band_written_bytes += bytes,
            _ => {}
        }
        self.head = Some((file, offset + bytes, is_read));
        self.free_at = start + self.transfer(bytes);
        self.free_at
    }
}
