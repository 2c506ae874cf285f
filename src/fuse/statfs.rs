//! Answers `statfs`, without waiting long for disks that are busy or asleep.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fuser::ReplyStatfs;
use parking_lot::Mutex;

use crate::fs::MAX_NAME_BYTES;
use crate::volume::{BLOCK_BYTES, Usage, Volume};

/// Only space limits inodes, so they are counted in files of one block, with their records.
const SMALL_FILE_BYTES: u64 = BLOCK_BYTES as u64 + 512;
/// The pool knows what it has used itself. A measurement adds only what other programs did.
const PATIENCE: Duration = Duration::from_millis(50);
const MEASURE_EVERY: Duration = Duration::from_secs(1);

/// When the disks were last asked.
#[derive(Default)]
pub struct Gauge(Mutex<Option<Instant>>);

impl Gauge {
    pub fn usage(&self, volume: &Arc<Volume>) -> Usage {
        if !volume.lets_data_disks_sleep() && self.claim_measurement() {
            let (volume, (sender, measured)) = (volume.clone(), mpsc::channel());
            // These cannot pile up: a measurement that finds another at work returns at once.
            let _ = thread::Builder::new().name("measure".into()).spawn(move || {
                volume.measure();
                let _ = sender.send(());
            });
            let _ = measured.recv_timeout(PATIENCE);
        }
        volume.usage_as_measured()
    }

    fn claim_measurement(&self) -> bool {
        let mut asked = self.0.lock();
        let is_old = asked.is_none_or(|then| then.elapsed() >= MEASURE_EVERY);
        if is_old {
            *asked = Some(Instant::now());
        }
        is_old
    }
}

pub fn reply_statfs(reply: ReplyStatfs, usage: Usage) {
    let free_bytes = usage.total_bytes.saturating_sub(usage.used_bytes);
    let [total, free, available] = [usage.total_bytes, free_bytes, usage.available_bytes]
        .map(|bytes| bytes / BLOCK_BYTES as u64);
    let [files, free_files] =
        [usage.total_bytes, usage.available_bytes].map(|bytes| bytes / SMALL_FILE_BYTES);
    let (block, name_bytes) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
    reply.statfs(total, free, available, files, free_files, block, name_bytes, block);
}
