//! Opens a disk's files, and remembers which files and folders the next flush has to sync.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::{iter, mem};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Gid, OFlags, Uid};
use rustix::io::{Errno, retry_on_intr};

use super::claim::Claim;
use super::descriptors::{DescriptorBudget, OpenFile, OpenFiles};
use super::lock::Lock;
use super::medium::Medium;
use super::names::{self, Folder};
use super::{btrfs, transfer};
use crate::disk::FileId;

pub struct Files {
    root: OwnedFd,
    medium: Medium,
    /// The user whose pool root is working on, and who must be able to read what root adds.
    owner: Option<(Uid, Gid)>,
    budget: Arc<DescriptorBudget>,
    /// Never held across a system call.
    state: Mutex<State>,
    /// A failure that `flush` has yet to report. Held while syncing: the kernel tells of a lost
    /// write only once, so a second flush running beside the first could wrongly succeed.
    sync_failure: Mutex<Option<io::Error>>,
    /// These two come last, so that they are dropped only once the files are closed.
    claim: Mutex<Claim>,
    lock: Mutex<Option<Lock>>,
}

#[derive(Default)]
struct State {
    open: OpenFiles,
    /// These stay open until synced, or the kernel could forget that a write failed.
    changed_files: Vec<Arc<OpenFile>>,
    changed_folders: BTreeSet<Folder>,
}

impl State {
    fn awaits_flush(&self, file: &Arc<OpenFile>) -> bool {
        self.changed_files.iter().any(|other| Arc::ptr_eq(other, file))
    }
}

impl Files {
    pub fn new(root: OwnedFd, medium: Medium, budget: Arc<DescriptorBudget>) -> Self {
        let owner = names::other_owner(root.as_fd());
        Self {
            root,
            medium,
            owner,
            budget,
            state: Mutex::default(),
            sync_failure: Mutex::default(),
            claim: Mutex::default(),
            lock: Mutex::default(),
        }
    }

    pub fn root(&self) -> BorrowedFd<'_> {
        self.root.as_fd()
    }

    pub fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let mut lock = self.lock.lock();
        *lock = None;
        *lock = Lock::take(self.root(), self.medium, exclusive)?;
        Ok(lock.is_some())
    }

    pub fn claim(&self, is_needed: bool) -> io::Result<bool> {
        self.claim.lock().stake(self.root(), is_needed)
    }

    pub fn if_open(&self, id: FileId) -> Option<Arc<OpenFile>> {
        self.state.lock().open.get(id)
    }

    pub fn readable(&self, id: FileId) -> io::Result<Arc<OpenFile>> {
        self.if_open(id).map_or_else(|| self.open_file(id, false), Ok)
    }

    fn writable(&self, id: FileId) -> io::Result<Arc<OpenFile>> {
        let mut state = self.state.lock();
        let cached = state.open.get(id);
        let crowded = state.changed_files.len() >= self.budget.per_disk();
        drop(state);
        if let Some(file) = cached.filter(|file| file.writable) {
            return Ok(file);
        }
        if crowded {
            self.sync_files(&mut self.sync_failure.lock());
        }
        self.open_file(id, true)
    }

    fn open_file(&self, id: FileId, writable: bool) -> io::Result<Arc<OpenFile>> {
        let flags = match writable {
            true => OFlags::RDWR | OFlags::CREATE,
            false => OFlags::RDONLY,
        };
        let file = Arc::new(OpenFile {
            id,
            descriptor: names::open_file(self.root(), id, flags)?,
            writable,
        });
        if writable {
            self.adopt(id, file.descriptor.as_fd())?;
        }
        let mut state = self.state.lock();
        if writable {
            // Even a name that was there may come from a process killed before its flush.
            let folders = iter::successors(Some(Folder::of(id)), Folder::parent);
            state.changed_folders.extend(folders);
        }
        let evicted = state.open.insert(file.clone(), self.budget.per_disk());
        drop(state);
        drop(evicted);
        Ok(file)
    }

    /// Gives a file that may be new its owner, its flags and its lock.
    fn adopt(&self, id: FileId, file: BorrowedFd<'_>) -> io::Result<()> {
        let name = || names::file_name(id);
        if let Some(owner) = self.owner
            && let Err(error) = names::hand_over(self.root(), id, file, owner)
        {
            log::warn!("cannot give the file {} to the pool's owner: {error}", name());
        }
        if self.medium == Medium::Btrfs
            && let Err(error) = btrfs::forbid_copying(file)
        {
            log::warn!("cannot turn off copy-on-write for the file {}: {error}", name());
        }
        let FileId::Label(copy) = id else { return Ok(()) };
        self.lock.lock().as_mut().map_or(Ok(()), |lock| lock.cover(copy))
    }

    /// Runs `action` on a file. A server that was restarted has forgotten the files that were open,
    /// so after such an error the file is opened again.
    pub fn read<T>(
        &self,
        id: FileId,
        mut action: impl FnMut(&OpenFile) -> io::Result<T>,
    ) -> io::Result<T> {
        match action(&*self.readable(id)?) {
            Err(error) if self.medium.is_outage(&error) => action(&*self.open_file(id, false)?),
            result => result,
        }
    }

    /// Like `read`, and leaves the file for the next flush, even after a failure.
    pub fn change(
        &self,
        id: FileId,
        action: impl Fn(&OpenFile) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut file = self.writable(id)?;
        let mut result = action(&file);
        // Unflushed changes may have gone with the old descriptor, and then the error must stand.
        if result.as_ref().is_err_and(|error| self.medium.is_outage(error))
            && !self.state.lock().awaits_flush(&file)
        {
            file = self.open_file(id, true)?;
            result = action(&file);
        }
        let mut state = self.state.lock();
        if !state.awaits_flush(&file) {
            state.changed_files.push(file);
        }
        result
    }

    pub fn close(&self, id: FileId) {
        let file = self.state.lock().open.remove(id);
        drop(file);
    }

    pub fn remove(&self, file: FileId) -> io::Result<()> {
        // A flush under way would take this for a deletion behind the pool's back.
        let _no_flush = self.sync_failure.lock();
        let mut state = self.state.lock();
        let unwanted = state.changed_files.extract_if(.., |other| other.id == file);
        let unwanted: Vec<_> = unwanted.collect();
        drop(state);
        drop(unwanted);
        self.close(file);
        if let FileId::Label(copy) = file {
            self.lock.lock().iter_mut().for_each(|lock| lock.uncover(copy));
            *self.claim.lock() = Claim::default();
        }

        let folder = Folder::of(file);
        let unlink = |at| Ok(fs::unlinkat(at, names::file_name(file), AtFlags::empty())?);
        match folder.open(self.root(), false).and_then(unlink) {
            Ok(()) => {
                let is_leaving = matches!(file, FileId::Label(_));
                if is_leaving {
                    names::remove_empty_folders(self.root());
                }
                let folders = &mut self.state.lock().changed_folders;
                folders.retain(|_| !is_leaving);
                folders.insert(folder);
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub fn flush(&self) -> io::Result<()> {
        let mut failure = self.sync_failure.lock();
        self.sync_files(&mut failure);
        let folders = mem::take(&mut self.state.lock().changed_folders);
        for folder in folders {
            if let Err(error) = self.sync_folder(folder) {
                failure.get_or_insert(error);
            }
        }
        failure.take().map_or(Ok(()), Err)
    }

    fn sync_files(&self, failure: &mut Option<io::Error>) {
        let files = mem::take(&mut self.state.lock().changed_files);
        let mut written: Vec<io::Result<()>> = files.iter().map(|_| Ok(())).collect();
        // With all the data on its way first, one commit of the filesystem's journal serves every
        // file. Otherwise each costs one, and the seeks to it and back.
        if files.len() > 1 && matches!(self.medium, Medium::Local | Medium::Btrfs) {
            let descriptors = || files.iter().map(|file| file.descriptor.as_fd());
            descriptors().for_each(transfer::start_all_writeback);
            written = descriptors().map(transfer::await_writeback).collect();
        }
        for (file, written) in files.iter().zip(written) {
            if let Err(error) = written.and_then(|()| sync_file(file)) {
                self.close(file.id);
                failure.get_or_insert(error);
            }
        }
    }

    pub(super) fn sync_folder(&self, folder: Folder) -> io::Result<()> {
        let folder = folder.open(self.root(), false)?;
        match retry_on_intr(|| fs::fsync(&folder)) {
            // Some network filesystems have no such call: their server makes each name durable.
            Err(Errno::INVAL | Errno::OPNOTSUPP) if self.medium.may_lack_folder_sync() => Ok(()),
            result => Ok(result?),
        }
    }
}

fn sync_file(file: &OpenFile) -> io::Result<()> {
    retry_on_intr(|| fs::fdatasync(&file.descriptor))?;
    if fs::fstat(&file.descriptor)?.st_nlink == 0 {
        let message = format!("its file {} was deleted", names::file_name(file.id));
        return Err(io::Error::new(ErrorKind::NotFound, message));
    }
    Ok(())
}
