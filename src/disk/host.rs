//! The real machine: directories as disks, the system's clocks and its random source.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use rustix::rand::{GetRandomFlags, getrandom};

use super::directory::{DescriptorBudget, Directory, MountTable};
use super::{Disk, Host};

pub struct RealHost {
    started: Instant,
    mounts: Arc<MountTable>,
    descriptors: Arc<DescriptorBudget>,
}

impl RealHost {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            mounts: Arc::new(MountTable::new()),
            descriptors: Arc::new(DescriptorBudget::of_this_process()),
        }
    }
}

impl Default for RealHost {
    fn default() -> Self {
        Self::new()
    }
}

impl Host for RealHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let directory = Directory::open(path, &self.mounts, &self.descriptors)?;
        Ok(Arc::new(directory))
    }

    fn never_blocks(&self) -> bool {
        false
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn wait_for_mounts(&self, longest: Duration) -> bool {
        self.mounts.wait_for_change(longest)
    }

    fn cores(&self) -> usize {
        static CORES: OnceLock<usize> = OnceLock::new();
        *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        match getrandom(&mut bytes, GetRandomFlags::empty()) {
            Ok(8) => u64::from_le_bytes(bytes),
            // Identifiers need to differ, not to be secret.
            _ => fastrand::u64(..),
        }
    }
}
