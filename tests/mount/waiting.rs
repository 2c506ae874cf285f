//! What needs no disk is answered while everything else waits for one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use crate::common::*;
use crate::support::*;

/// Of each kind, more than the daemon has threads.
const CALLERS: usize = 40;
const BLOCK_BYTES: usize = 4096;

fn threads_waiting_for_fuse() -> usize {
    let waits = |task: &fs::DirEntry| {
        let place = fs::read_to_string(task.path().join("wchan")).unwrap_or_default();
        ["request_wait_answer", "fuse", "folio_wait"].iter().any(|name| place.contains(name))
    };
    fs::read_dir("/proc/self/task").unwrap().flatten().filter(waits).count()
}

/// The disks lie in another pool, and all hang while its daemon is stopped. They are never given
/// up, so whatever waits for one fails this test by running out of time.
#[test]
fn ls_and_df_answer_while_writers_and_readers_wait_for_the_disks() {
    sandboxed(|| {
        let inner = Pool::blank("inner", &[Backing::Memory(512); 2]);
        inner.create("--parity 1");
        inner.mount("-o nofuseblk");
        let mut pool = Pool::blank("pool", &[]);
        pool.disks = ["a", "b"].map(|name| inner.path(name)).into();
        pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
        pool.create("--parity 1");
        pool.mount("-o disk-timeout=3600");
        let old = noise(1, 2 * BLOCK_BYTES);
        let path = |number: usize| pool.path(format!("file-{number}"));
        (0..2 * CALLERS).for_each(|number| fs::write(path(number), &old).unwrap());
        command("setfattr").args(["-n", "user.note"]).arg(path(0)).succeeds();
        pool.unmount();
        inner.unmount();
        inner.mount("-o nofuseblk");
        pool.mount("-o disk-timeout=3600");
        // The daemon gets the index into its cache, and the kernel nothing of the listing.
        let open = |number| File::options().read(true).write(true).open(path(number)).unwrap();
        let files: Vec<File> = (0..2 * CALLERS).map(open).collect();
        command("getfattr").arg(path(0)).succeeds();

        let (disks, finished) = (inner.daemon(), AtomicUsize::new(0));
        stop(disks);
        thread::scope(|scope| {
            for (number, file) in files.iter().enumerate() {
                let (old, finished) = (&old, &finished);
                scope.spawn(move || {
                    if number < CALLERS {
                        // Part of a block: the rest is read first, with the inode locked.
                        file.write_all_at(&[number as u8], 1).unwrap();
                    } else {
                        let mut block = [0; BLOCK_BYTES];
                        file.read_exact_at(&mut block, 0).unwrap();
                        assert_eq!(block, old[..BLOCK_BYTES]);
                    }
                    finished.fetch_add(1, Relaxed);
                });
            }
            eventually("every caller waits", || threads_waiting_for_fuse() == 2 * CALLERS);
            let listing = command("ls").arg("-l").arg(&pool.mountpoint).succeeds().stdout;
            assert_eq!(listing.matches("file-").count(), 2 * CALLERS);
            command("getfattr").arg(path(0)).succeeds().says("user.note");
            assert!(!pool.path("absent").exists());
            assert!(pool.available_bytes() > 0);
            assert_eq!(finished.load(Relaxed), 0);
            signal(disks, Signal::CONT);
        });

        drop(files);
        pool.remount();
        for number in 0..CALLERS {
            assert_holds(&path(number), &[&old[..1], &[number as u8], &old[2..]].concat());
        }
    });
}
