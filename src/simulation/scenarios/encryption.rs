//! Encrypted pools: their labels, keys and nonces, and what goes on without the key.

use std::sync::Arc;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::site::*;
use crate::crypt::{Cost, MasterKey, Passphrase};
use crate::disk::Host;
use crate::disk::Role;
use crate::disk::label::{self, Found};
use crate::disk::sim::{Loss, SimHost};
use crate::error::Error;
use crate::fs::{Allocation, Filesystem};
use crate::pool::{CreateOptions, Options, Pool, PoolState, Unlock};
use crate::repair::{JobKind, JobRequest, Repair, Step};
use crate::simulation::rig::{encryption, homes};

const NEW: &str = "another passphrase";

pub fn encrypted(code: &str, disks: usize) -> Site {
    let options = CreateOptions { encryption: Some(encryption()), ..creation(code) };
    Site::on(SimHost::new(1), &options, &vec![SMALL_DISK; disks]).stocked()
}

pub fn scrub_to_the_end(pool: &Arc<Pool>) -> Repair {
    let repair = Repair::new(pool.clone());
    repair.start(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None }).unwrap();
    let is_idle = |_| {
        pool.volume().tick().unwrap();
        let step = repair.step();
        assert!(!matches!(step, Step::Pause(_)), "a job has failed");
        step == Step::Idle
    };
    assert!((0..1000).any(is_idle));
    repair
}

fn with(passphrase: &str) -> Options {
    Options { unlock: Unlock::With(Passphrase::new(passphrase).unwrap()), ..Options::default() }
}

impl Site {
    pub fn overwrite_here_and_there(&mut self) {
        (0..20).for_each(|stripe| self.write("wide", stripe * STRIPE, BLOCK));
        self.sync();
        assert!(self.pool.volume().can_fold());
    }

    fn change_passphrase(&self) -> Result<Vec<String>, Error> {
        let (pool, old) = self.pool.envelope()?;
        let master = MasterKey::from_envelope(&old, pool, &encryption().passphrase)?;
        let new = master.wrap(&*self.host, pool, &Passphrase::new(NEW)?, Cost::LEAST)?;
        self.pool.change_envelope(&old, new)
    }

    /// Whether both copies of a disk's label have the pool's present envelope.
    fn has_new_envelope(&self, disk: usize) -> bool {
        let present = Some(self.pool.envelope().unwrap().1);
        let copies = label::read_copies(&*self.host.open(&self.path(disk)).unwrap());
        copies
            .iter()
            .all(|found| matches!(found, Found::Label(it) if it.roster.envelope == present))
    }
}

#[test]
fn one_label_cannot_take_the_key_from_the_others() {
    for envelope in [None, Some(Bytes::from("nonsense"))] {
        let mut site = encrypted("evenodd", 6);
        site.close();
        let disk = site.host.open(&site.path(5)).unwrap();
        let Found::Label(mut forged) = label::read(&*disk) else { panic!() };
        (forged.roster.epoch, forged.roster.envelope) = (forged.roster.epoch + 1, envelope);
        forged.write(&*disk).unwrap();
        let path = site.path(5).display().to_string();
        assert_refused(
            Pool::open(site.host.clone(), &homes(&site.drives), Options::default()),
            &path,
        );
        assert_refused(site.open_with(Options::default()), &path);
        site.pull(5);
        site.open();
        site.verify();
    }
}

#[test]
fn a_label_that_shrinks_leaves_no_old_key_behind() {
    let site = encrypted("xor", 3);
    let (disk, file) = (site.host.open(&site.path(0)).unwrap(), label::LABEL_FILES[1]);
    disk.write(file, BLOCK as u64, &[site.pool.envelope().unwrap().1]).unwrap();
    site.change_passphrase().unwrap();
    assert_eq!(site.drive(0, |drive| drive.files[&file].bytes(BLOCK as u64, 80)), [0; 80]);
}

#[test]
fn allocated_zeros_read_as_zeros_and_move() {
    let mut site = encrypted("evenodd", 6);
    let file = site.try_create("zeros").unwrap();
    site.fs.allocate(file, 0, 3 * STRIPE as u64, Allocation::Reserve { keep_size: false }).unwrap();
    site.files.insert("zeros".into(), vec![0; 3 * STRIPE].into());
    site.rest();
    site.write("zeros", STRIPE + 5, STRIPE);
    site.rest();
    site.verify();
    site.run(JobRequest::Restripe { code: Some("xor".into()) });
    site.assert_whole();
}

#[test]
fn without_the_key_a_crashed_pool_is_recovered_rebuilt_and_scrubbed_and_the_rest_waits() {
    let mut site = encrypted("evenodd", 6);
    site.put("wide", 20 * STRIPE);
    let (gone, copy) = (site.snapshot(), site.try_create("copy").unwrap());
    site.work();
    site.fs.copy((site.inode("large"), 0), (copy, 0), u64::MAX).unwrap();
    site.files.insert("copy".into(), site.files["large"].clone());
    let kept = site.snapshot();
    site.put("wide", 20 * STRIPE);
    site.lose(&[1]);
    site.work();
    site.overwrite_here_and_there();
    site.fs.delete_snapshot(gone.id).unwrap();
    site.plug(&[1]);
    site.cut_power();
    site.open();
    site.repair.start(JobRequest::Restripe { code: Some("rdp".into()) }).unwrap();
    let features = site.pool.status().features;
    site.cut_power();
    assert!(site.rot_files(4, super::harm::is_band) > 0);

    let pool = Pool::open(site.host.clone(), &homes(&site.drives), Options::default()).unwrap();
    assert_eq!(errno(Filesystem::open(pool.volume().clone()).map(drop)), libc::EIO);
    let repair = scrub_to_the_end(&pool);
    assert!(repair.outcome(JobKind::Scrub).unwrap().repaired_blocks > 0);
    assert!(repair.jobs()[0].waiting.as_ref().unwrap().contains("passphrase"));
    assert_eq!(pool.status().state, PoolState::Healthy);
    pool.close().unwrap();
    assert_eq!(pool.status().features, features);

    site.assert_survives(&[0, 2]);
    site.open();
    site.settle();
    assert_eq!((site.pool.status().code.as_str(), site.repair.jobs().len()), ("rdp", 0));
    site.assert_keeps(&kept);
    site.assert_whole();
}

#[test]
fn a_wrong_passphrase_and_one_for_a_plain_pool_change_nothing() {
    for (mut site, words) in [(encrypted("xor", 3), "wrong"), (Site::usual(), "not encrypted")] {
        site.cut_power();
        let cost = site.cost(|site| assert_refused(site.open_with(with(NEW)), words));
        assert_eq!(cost.labels.writes + cost.journal.writes + cost.index.writes, 0);
    }
}

#[test]
fn one_passphrase_or_the_other_opens_after_a_cut_at_any_moment_of_a_change() {
    let mut site = encrypted("evenodd", 6);
    let (host, mut moments) = (site.host.clone(), Vec::new());
    let cost =
        site.cost(|site| moments = host.moments_of(|| _ = site.change_passphrase().unwrap()));
    assert_eq!((cost.bands, cost.index), Default::default());
    let mut opened_by_new = Vec::new();
    for (index, moment) in moments.iter().enumerate() {
        for loss in [Some(Loss::Everything), None] {
            let mut copy = site.after_cut(moment, loss);
            [index % 6, (index + 1) % 6].into_iter().for_each(|disk| copy.pull(disk));
            let is_new = copy.open_with(with(NEW)).is_ok();
            if !is_new {
                copy.open();
            }
            copy.verify();
            // What a writable mount has found stays so, whichever disks return.
            copy.cut_power();
            copy.plug(&[index % 6, (index + 1) % 6]);
            assert_eq!(copy.open_with(with(NEW)).is_ok(), is_new);
            opened_by_new.push(is_new);
        }
    }
    assert!(opened_by_new.contains(&true) && opened_by_new.contains(&false));
    for lost in subsets(6, 2) {
        let mut copy = site.without(&lost);
        assert_refused(copy.open_with(Options::default()), "wrong passphrase");
        copy.open_with(with(NEW)).unwrap();
    }
}

#[test]
fn a_new_passphrase_reaches_spares_and_disks_that_return() {
    let mut site = encrypted("evenodd", 6);
    for _ in 0..2 {
        let spare = site.new_disk(SMALL_DISK);
        site.pool.add_spare(&site.path(spare), Role::Data).unwrap();
    }
    site.lose(&[2, 7]);
    let missed = [2, 7].map(|disk| site.path(disk).display().to_string());
    assert_eq!(site.change_passphrase().unwrap(), missed);
    assert!(site.has_new_envelope(0) && site.has_new_envelope(6));
    site.plug(&[2, 7]);
    assert!(!site.has_new_envelope(2) && !site.has_new_envelope(7));
    site.settle();
    assert!((0..8).all(|disk| site.has_new_envelope(disk)));
    assert_refused(site.pool.change_envelope(&Bytes::new(), Bytes::new()), "meanwhile");
}

/// The machine panics at a nonce that it has seen, on any of its copies.
#[test]
fn no_nonce_comes_back_with_a_retry_a_fork_or_restored_disks() {
    let mut site = encrypted("evenodd", 4);
    let (images, files) = (Vec::from_iter((0..4).map(|disk| site.image(disk))), site.files.clone());
    site.put("retried", STRIPE);
    (0..3).for_each(|disk| site.pull(disk));
    let before = site.host.nonce_count();
    assert!(site.fs.sync().is_err() && site.host.nonce_count() >= before + 16);
    site.bring_back(&[0, 1, 2]);
    site.rest();
    assert!(site.host.nonce_count() >= before + 32);
    for half in [[0, 1], [2, 3]] {
        let mut fork = site.without(&half);
        fork.open_with(forced()).unwrap();
        fork.work();
        fork.verify();
    }
    for _ in 0..2 {
        site.cut_power();
        images.iter().enumerate().for_each(|(disk, image)| site.restore(disk, image.clone()));
        site.files = files.clone();
        site.open();
        site.work();
        site.verify();
    }
}

#[test]
#[should_panic(expected = "is used twice")]
fn nonces_that_start_over_at_a_mount_are_caught() {
    let mut site = encrypted("xor", 3);
    for _ in 0..2 {
        site.host.reseed_secrets(Some(7));
        site.remount();
        site.work();
    }
}

#[test]
fn without_random_numbers_nothing_is_written_and_nothing_lost() {
    let mut site = encrypted("xor", 3);
    site.put("late", STRIPE);
    site.host.reseed_secrets(None);
    assert!(site.fs.sync().unwrap_err().to_string().contains("no random numbers"));
    site.host.reseed_secrets(Some(7));
    site.rest();
    site.assert_whole();
}

#[test]
fn equal_names_in_two_directories_have_different_keys() {
    let site = encrypted("xor", 3);
    let volume = site.pool.volume();
    assert_ne!(volume.hash_name(1, b"name"), volume.hash_name(2, b"name"));
    assert_ne!(volume.hash_name(1, b"name"), XxHash3_64::oneshot_with_seed(volume.salt(), b"name"));
}

#[test]
fn the_index_grows_by_a_stamp_for_each_block() {
    let growth_bytes = [None, Some(encryption())].map(|encryption| {
        let options = CreateOptions { encryption, ..creation("evenodd") };
        let mut site = Site::on(SimHost::new(1), &options, &[LARGE_DISK; 6]);
        site.put("file", 32 * MIB);
        site.rest();
        site.pool.volume().metadata_bytes()
    });
    let stamps_bytes = (32 * MIB / BLOCK * 40) as u64;
    let extra_bytes = growth_bytes[1] - growth_bytes[0];
    assert!((stamps_bytes..stamps_bytes * 5 / 4).contains(&extra_bytes), "{growth_bytes:?}");
}
