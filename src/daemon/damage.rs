//! Names the damaged files. That can read every directory, so it runs aside and `status` need not wait.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::control::DamagedFiles;
use crate::fs::{Filesystem, InodeId};
use crate::pool::Status;
use crate::text::plain;

/// Keeps a report within the bound on control messages.
const MAX_LISTED_BYTES: usize = 4 << 20;
const MAX_FILES: usize = 10_000;
const SHORT_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct DamageNames {
    state: Mutex<State>,
    search_ended: Condvar,
}

#[derive(Default)]
struct State {
    searching: bool,
    /// What the last search looked for, and found.
    owners: Vec<InodeId>,
    /// The files, live and in snapshots, that read their damaged blocks.
    harmed: Vec<InodeId>,
    found: DamagedFiles,
}

impl DamageNames {
    /// Unless `patient`, settles for the last search's names when a new one takes long.
    /// In `status`, the files that are harmed replace the owners of the blocks, which can be hidden.
    pub fn find(
        self: &Arc<Self>,
        filesystem: &Arc<Filesystem>,
        status: &mut Status,
        patient: bool,
    ) -> DamagedFiles {
        let owners = &status.damaged_inodes;
        if owners.is_empty() {
            return DamagedFiles::default();
        }
        let mut state = self.state.lock();
        if patient {
            self.search_ended.wait_while(&mut state, |state| state.searching);
        }
        if !state.searching {
            let (names, filesystem, owners) = (self.clone(), filesystem.clone(), owners.clone());
            let thread = thread::Builder::new().name("damage".into());
            state.searching = thread.spawn(move || names.search(&filesystem, owners)).is_ok();
        }
        if patient {
            self.search_ended.wait_while(&mut state, |state| state.searching);
        } else {
            self.search_ended.wait_while_for(&mut state, |state| state.searching, SHORT_WAIT);
        }
        let mut found = state.found.clone();
        found.partial |= state.owners != *owners;
        // With none, the damage is in what is yet to be freed, and is still the pool's.
        if state.owners == *owners && !state.harmed.is_empty() {
            status.damaged_inodes.clone_from(&state.harmed);
        }
        found
    }

    fn search(&self, filesystem: &Filesystem, owners: Vec<InodeId>) {
        let harmed = filesystem.volume().files_harmed_by(&owners, MAX_FILES);
        let partial = harmed.as_ref().map_or(true, |harmed| harmed.len() >= MAX_FILES);
        let mut harmed = harmed.unwrap_or_else(|_| owners.clone());
        harmed.truncate(MAX_FILES);
        let mut found = DamagedFiles { paths: Vec::new(), partial };
        let mut listed_bytes = 0;
        for path in filesystem.paths_of(&harmed).iter().map(plain) {
            listed_bytes += path.len();
            if listed_bytes > MAX_LISTED_BYTES {
                found.partial = true;
                break;
            }
            found.paths.push(path);
        }
        *self.state.lock() = State { searching: false, owners, harmed, found };
        self.search_ended.notify_all();
    }
}
