//! Bad sectors as real disks have them: slow to fail, and fatal to their whole folio in the cache.

use std::time::Duration;

use crate::disk::sim::SimHost;
use crate::disk::{BandId, Drive, FileId, Host, Lane, Manner};
use crate::pool::{DiskState, Options};
use crate::repair::{JobKind, JobRequest};
use crate::simulation::scenarios::hangs::{settle_until_healthy, with_workers};
use crate::simulation::scenarios::harm::is_band;
use crate::simulation::scenarios::site::*;

const SICK: usize = 1;
/// The delay is to the timeout as a disk's 7 s are to a timeout of only 30 s.
const TIMEOUT: Duration = Duration::from_millis(900);
const DELAY: Duration = Duration::from_millis(210);

fn with_file(length: usize) -> Site {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    site.put("file", length);
    site.rest();
    site
}

impl Site {
    /// Spoils every so many of the sick disk's blocks, up to `most`, and returns how many.
    fn spoil(&self, stride: usize, most: usize) -> u64 {
        self.drive(SICK, |drive| {
            let pages = drive.written_pages(is_band).into_iter().step_by(stride).take(most);
            drive.ailments.bad_pages.extend(pages);
            drive.ailments.bad_pages.len() as u64
        })
    }

    /// Spoils the first block of the file that is on the sick disk.
    fn spoil_data(&self, name: &str) -> usize {
        let spot = |block: usize| self.spot(&self.seat(name, block as u64));
        let block = (0..).find(|&block| spot(block).disk == SICK).unwrap();
        let page = (spot(block).file, spot(block).offset);
        self.drive(SICK, |drive| drive.ailments.bad_pages.insert(page));
        block
    }

    fn bad_pages_left(&self) -> usize {
        self.drive(SICK, |drive| drive.ailments.bad_pages.len())
    }

    fn failed_reads(&self) -> u64 {
        self.drive(SICK, |drive| drive.failed_reads)
    }

    fn lost_blocks(&self, name: &str) -> Vec<usize> {
        let blocks = self.files[name].chunks(BLOCK).enumerate();
        let is_lost = |&(index, expected): &(usize, &[u8])| {
            let found = self.fs.read(self.inode(name), (index * BLOCK) as u64, BLOCK);
            found.inspect(|found| assert!(found == expected)).is_err()
        };
        blocks.filter(is_lost).map(|(index, _)| index).collect()
    }

    /// The disks with the parity of the file's first stripe.
    fn parity_disks(&self, name: &str) -> [usize; 2] {
        let seat = self.seat(name, 0);
        [4, 5].map(|column| self.spot(&seat.at(column, 0)).disk)
    }

    fn slow_down(&mut self, delay: Duration) {
        self.close();
        self.open_with(Options { disk_timeout: Some(TIMEOUT), ..Options::default() }).unwrap();
        self.drive(SICK, |drive| drive.ailments.failure_delay = delay);
    }
}

#[test]
fn one_bad_sector_is_one_error_is_seldom_read_and_is_rewritten() {
    let site = with_file(2 * MIB);
    site.spoil_data("file");
    (0..3).for_each(|_| site.verify());
    site.settle();
    assert_eq!((site.bad_pages_left(), site.failed_reads()), (0, 2));
    assert_eq!((site.blamed(), site.status_of(SICK).read_errors), (vec![SICK], 1));
    site.assert_whole();
}

#[test]
fn with_no_parity_left_it_costs_one_block_for_only_as_long_as_it_is_bad() {
    let site = with_file(MIB);
    site.lose(&site.parity_disks("file"));
    let block = site.spoil_data("file");
    assert_eq!(site.lost_blocks("file"), [block]);
    site.settle();
    assert_eq!(site.lost_blocks("file"), [block]);
    assert_eq!(site.status_of(SICK).read_errors, 1);
    site.drive(SICK, |drive| drive.ailments.bad_pages.clear());
    site.verify();
}

#[test]
fn every_job_gets_past_hundreds_of_bad_sectors() {
    let jobs: [fn(&mut Site); 4] = [
        |site| assert_eq!(site.scrub().repaired_blocks, 300),
        |site| _ = site.run(JobRequest::Restripe { code: Some("rdp".into()) }),
        |site| _ = site.replace(SICK),
        |site| {
            site.lose(&[3]);
            site.replace(3);
        },
    ];
    for job in jobs {
        let mut site = with_file(10 * MIB);
        assert_eq!(site.spoil(2, 300), 300);
        job(&mut site);
        site.settle();
        assert!(site.failed_reads() < 400, "{}", site.failed_reads());
        site.scrub();
        site.assert_whole();
    }
}

#[test]
fn a_bad_sector_in_the_index_or_the_journal_costs_only_itself() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    (0..100).for_each(|index| site.put(&index.to_string(), 1000));
    site.rest();
    let (holder, inline) = (site.holders()[0], &site.files["50"][..16]);
    site.drive(holder, |drive| {
        let has_it = |&(file, offset): &(FileId, u64)| {
            drive.files[&file].bytes(offset, BLOCK).windows(16).any(|bytes| bytes == inline)
        };
        let leaf = drive.written_pages(|file| file == FileId::Index).into_iter().find(has_it);
        drive.ailments.bad_pages.extend([leaf.unwrap(), (FileId::Journal, 99 * BLOCK as u64)]);
    });
    assert_eq!((site.scrub().repaired_blocks, site.status_of(holder).read_errors), (2, 2));
    assert!(site.drive(holder, |drive| drive.ailments.bad_pages.is_empty()));
    site.assert_whole();
}

#[test]
fn a_scrub_rewrites_a_slow_scratch_without_trying_all_of_it() {
    with_workers(|mut site| {
        site.put("file", 2 * MIB);
        site.slow_down(DELAY / 4);
        let count = site.spoil(1, 128);
        assert_eq!(site.scrub().unchecked_disks, [""; 0]);
        assert!(site.bad_pages_left() == 0 && site.failed_reads() < count / 2);
        site.assert_whole();
    });
}

#[test]
fn slow_sectors_that_outlast_the_timeout_together_end_no_rebuild_and_cost_only_themselves() {
    with_workers(|mut site| {
        site.slow_down(DELAY);
        let seat = site.seat("large", site.spoil_data("large") as u64);
        let spots = [0, 1, 2, 3].map(|row| site.spot(&seat.at(seat.column(), row)));
        let pages = spots.map(|spot| (spot.file, spot.offset));
        site.drive(SICK, |drive| drive.ailments.bad_pages.extend(pages));
        let dead = site.parity_disks("large");
        site.lose(&dead);
        dead.iter().for_each(|&disk| _ = site.replace(disk));
        site.settle();
        assert!(site.repair.jobs().is_empty() && site.state_of(SICK) == DiskState::Online);
        let lost = site.lost_blocks("small").len() + site.lost_blocks("large").len();
        assert_eq!(lost, site.bad_pages_left());
        assert_eq!(site.repair.outcome(JobKind::Rebuild).unwrap().lost_blocks, lost as u64);
        assert!(site.failed_reads() <= 2 * lost as u64 + 2, "{}", site.failed_reads());
        assert_eq!(site.blamed(), [SICK]);

        // The drive would go on believing its failures for a while, but a scrub asks again.
        site.drive(SICK, |drive| drive.ailments.bad_pages.clear());
        assert_eq!(site.scrub().lost_blocks, 0);
        site.assert_whole();
    });
}

#[test]
fn a_disk_that_dies_while_its_bad_sectors_are_sought_has_no_block_written_off() {
    with_workers(|site| {
        site.spoil(1, 1);
        site.drive(SICK, |drive| drive.ailments.failure_delay = DELAY);
        std::thread::scope(|scope| {
            scope.spawn(|| site.scrub());
            while site.failed_reads() < 2 {
                std::thread::sleep(Duration::from_millis(1));
            }
            site.drive(SICK, |drive| drive.ailments.dead = true);
        });
        // More errors would be its sound blocks.
        assert!(site.state_of(SICK) == DiskState::Faulted && site.status_of(SICK).read_errors <= 2);
        site.verify();
    });
}

#[test]
fn a_sector_that_a_reader_did_not_wait_for_is_rewritten_too() {
    with_workers(|site| {
        site.drive(SICK, |drive| drive.ailments.failure_delay = Duration::from_millis(600));
        site.spoil_data("large");
        site.verify();
        while site.bad_pages_left() > 0 {
            std::thread::sleep(Duration::from_millis(20));
            site.settle();
        }
        settle_until_healthy(&site);
        assert_eq!(site.status_of(SICK).read_errors, 1);
    });
}

#[test]
fn recovery_and_a_scrub_pass_over_a_scratch_in_one_copy_of_the_journal() {
    with_workers(|mut site| {
        site.work();
        let holder = site.holders()[0];
        site.cut_power();
        site.drive(holder, |drive| {
            drive.ailments.failure_delay = DELAY / 6;
            drive.ailments.bad_pages.extend((2..62).map(|at| (FileId::Journal, at * BLOCK as u64)));
        });
        site.open_with(Options { disk_timeout: Some(TIMEOUT), ..Options::default() }).unwrap();
        site.scrub();
        let found = site.drive(holder, |it| (it.ailments.bad_pages.len(), it.failed_reads));
        assert!(found.0 == 0 && found.1 < 20, "{found:?}");
        site.assert_whole();
    });
}

#[test]
fn a_slow_sector_in_the_index_is_rewritten_though_the_reader_went_to_another_copy() {
    with_workers(|mut site| {
        (0..100).for_each(|index| site.put(&index.to_string(), 1000));
        site.remount();
        let (holder, inline) = (site.holders()[0], site.files["50"].slice(..16));
        site.drive(holder, |drive| {
            let has_it = |&(file, offset): &(FileId, u64)| {
                drive.files[&file].bytes(offset, BLOCK).windows(16).any(|bytes| bytes == inline)
            };
            let mut pages = drive.written_pages(|file| file == FileId::Index);
            pages.retain(has_it);
            drive.ailments.bad_pages.extend(pages);
            drive.ailments.failure_delay = Duration::from_millis(400);
        });
        assert!(site.read("50").unwrap() == site.files["50"]);
        site.settle();
        assert_eq!(site.status_of(holder).read_errors, 1);
    });
}

#[test]
fn reads_that_keep_failing_do_not_excuse_a_hung_write_for_ever() {
    let (host, file) = (SimHost::blocking(1), FileId::Band(BandId(0)));
    let id = host.add_drive(SMALL_DISK);
    let disk = host.open(&SimHost::home(id)).unwrap();
    [FileId::Label(0), file].iter().for_each(|&file| disk.allocate(file, 4096).unwrap());
    host.with_drive(id, |drive| {
        drive.ailments.bad_pages.insert((file, 0));
        drive.ailments.writes_hang = true;
    });
    let drive = Drive::new(disk, Duration::from_millis(60));
    let _hung = drive.submit(Lane::Write, move |disk| disk.remove(file));
    let is_found = (0..3000).any(|_| {
        drive.bad_blocks().forget_all();
        let manner = Manner { is_uncached: true, insists: true };
        let _ = drive.read_blocks(file, 0, 1, manner).wait();
        std::thread::sleep(Duration::from_millis(2));
        drive.is_hung()
    });
    host.with_drive(id, |drive| drive.ailments.writes_hang = false);
    assert!(is_found);
}
