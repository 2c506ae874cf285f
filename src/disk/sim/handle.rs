//! An opened simulated drive, as the pool sees it.

use std::io::{self, IoSliceMut};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::drive::{Drive, HandleId};
use super::{Digest, DriveId, Machine, Shared, SimHost};
use crate::disk::{BANDS_PER_FOLDER, BandId, Disk, FileId, Latency, Space};

pub(super) struct Handle {
    pub shared: Arc<Shared>,
    pub id: HandleId,
    pub drive: DriveId,
    pub mounted_times: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Look,
    Change,
    Flush,
}

impl Handle {
    /// Waits out a hang, then decides whether the call reaches the drive.
    fn enter(&self, call: Call) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.shared.machine.lock();
        if let Some(delay) = machine.drives[self.drive].ailments.spin_up {
            MutexGuard::unlocked(&mut machine, || std::thread::sleep(delay));
            machine.drives[self.drive].ailments.spin_up = None;
        }
        self.shared.recovered.wait_while(&mut machine, |machine| {
            let Drive { ailments, is_failing, .. } = &machine.drives[self.drive];
            *is_failing || ailments.hung || (ailments.writes_hang && call == Call::Change)
        });
        if call != Call::Look && machine.serves(self.id) {
            machine.count_down();
        }
        if !machine.serves(self.id) {
            return Err(Errno::IO.into());
        }
        let drive = &mut machine.drives[self.drive];
        drive.counts.calls += 1;
        drive.counts.changes += u64::from(call == Call::Change);
        if drive.ailments.dead {
            return Err(Errno::IO.into());
        }
        if drive.ailments.read_only && call == Call::Change {
            return Err(Errno::ROFS.into());
        }
        Ok(machine)
    }

    fn read_as(
        &self,
        file: FileId,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        is_direct: bool,
    ) -> io::Result<usize> {
        let mut machine = self.enter(Call::Look)?;
        Digest::note_read();
        let drive = &mut machine.drives[self.drive];
        let (failed_before, delay) = (drive.failed_reads, drive.ailments.failure_delay);
        let result = drive.read(file, offset, buffers, is_direct);
        log::trace!("drive {}: read {file:?} at {offset}: {result:?}", self.drive);
        if drive.failed_reads > failed_before && !delay.is_zero() {
            drive.is_failing = true;
            MutexGuard::unlocked(&mut machine, || std::thread::sleep(delay));
            machine.drives[self.drive].is_failing = false;
            self.shared.recovered.notify_all();
        }
        result
    }

    fn enter_with_room(
        &self,
        file: FileId,
        offset: u64,
        length_bytes: u64,
    ) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.enter(Call::Change)?;
        let drive = &machine.drives[self.drive];
        let is_copied = drive.ailments.copies_metadata_on_write
            && matches!(file, FileId::Journal | FileId::Index);
        let growth_bytes = match drive.files.get(&file).filter(|_| !is_copied) {
            Some(file) => file.growth_bytes(offset, length_bytes),
            None => length_bytes,
        };
        if growth_bytes > 0 && growth_bytes > machine.space(self.drive).available_bytes {
            machine.drives[self.drive].change(self.id, file);
            return Err(Errno::NOSPC.into());
        }
        Ok(machine)
    }
}

impl Disk for Handle {
    fn read(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.read_as(file, offset, buffers, false)
    }

    fn read_direct(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_as(file, offset, &mut [IoSliceMut::new(buffer)], true)
    }

    fn read_cached(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        let wanted = buffers.iter().map(|buffer| buffer.len()).sum();
        self.latency() == Latency::None && self.read(file, offset, buffers).ok() == Some(wanted)
    }

    fn write(&self, file: FileId, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let length = parts.iter().map(|part| part.len() as u64).sum();
        Digest::note(("write", self.drive, file, offset));
        Digest::note_parts(parts);
        let machine = &mut *self.enter_with_room(file, offset, length)?;
        log::trace!("drive {}: write {file:?} at {offset}: {length}", self.drive);
        machine.drives[self.drive].write(self.id, (file, offset), parts, &mut machine.rng)
    }

    fn allocate(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        Digest::note(("allocate", self.drive, file, length_bytes));
        let mut machine = self.enter_with_room(file, 0, length_bytes)?;
        log::trace!("drive {}: allocate {file:?}: {length_bytes}", self.drive);
        let drive = &mut machine.drives[self.drive];
        drive.change(self.id, file).allocate(length_bytes);
        Ok(())
    }

    fn set_length(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        Digest::note(("set length", self.drive, file, length_bytes));
        self.enter(Call::Change)?.drives[self.drive].change(self.id, file).set_length(length_bytes);
        Ok(())
    }

    fn remove(&self, file: FileId) -> io::Result<()> {
        Digest::note(("remove", self.drive, file));
        self.enter(Call::Change)?.drives[self.drive].remove(self.id, file);
        log::trace!("drive {}: remove {file:?}", self.drive);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Digest::note(("flush", self.drive));
        let result = self.enter(Call::Flush)?.drives[self.drive].flush(self.id);
        log::trace!("drive {}: flush: {result:?}", self.drive);
        result
    }

    fn drop_cache(&self, file: FileId, offset: u64, length_bytes: u64) {
        if let Ok(mut machine) = self.enter(Call::Look)
            && let Some(file) = machine.drives[self.drive].files.get_mut(&file)
        {
            file.drop_cache(offset, length_bytes);
        }
    }

    fn bands(&self, folder: u32) -> io::Result<Vec<BandId>> {
        let machine = self.enter(Call::Look)?;
        let files = machine.drives[self.drive].files.keys();
        let bands = files.filter_map(|file| match file {
            FileId::Band(band) if band.0 / BANDS_PER_FOLDER == folder => Some(*band),
            _ => None,
        });
        Ok(bands.collect())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.enter(Call::Look)?.space(self.drive))
    }

    fn length(&self, file: FileId) -> io::Result<Option<u64>> {
        Ok(self.enter(Call::Look)?.drives[self.drive]
            .files
            .get(&file)
            .map(|file| file.length_bytes()))
    }

    fn is_empty(&self) -> io::Result<bool> {
        Ok(self.enter(Call::Look)?.drives[self.drive].files.is_empty())
    }

    fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let mut machine = self.enter(Call::Look)?;
        let locks = &mut machine.drives[self.drive].locks;
        locks.remove(&self.id);
        let free = locks.values().all(|&other| !other && !exclusive);
        if free {
            locks.insert(self.id, exclusive);
        }
        Ok(free)
    }

    fn is_attached(&self) -> bool {
        let machine = self.shared.machine.lock();
        // A filesystem that is still open is the same one when it is mounted again in its place.
        let is_back = machine.handles.contains_key(&self.id)
            && machine.mounts.get(&SimHost::home(self.drive)) == Some(&self.drive);
        is_back || machine.drives[self.drive].mounted_times == self.mounted_times
    }

    fn latency(&self) -> Latency {
        if self.shared.real_start.is_none() { Latency::None } else { Latency::Device }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut machine = self.shared.machine.lock();
        machine.drives[self.drive].locks.remove(&self.id);
        machine.handles.remove(&self.id);
    }
}
