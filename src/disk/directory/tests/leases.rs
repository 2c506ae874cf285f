//! Files on which somebody holds a lease, as a file server does for its clients.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::{get, open, put, skip};
use crate::disk::FileId;

const F_SETSIG: libc::c_int = 10;

fn control(file: &File, command: libc::c_int, argument: libc::c_int) -> libc::c_int {
    // SAFETY: these commands take an integer, and the borrow keeps the descriptor open.
    unsafe { libc::fcntl(file.as_raw_fd(), command, argument) }
}

#[test]
fn a_leased_file_is_read_once_the_lease_is_given_up() {
    let (home, label) = (tempfile::tempdir().unwrap(), FileId::Label(0));
    put(&*open(home.path()), label, "sound");
    let leased = File::open(home.path().join("twillfs.label.0")).unwrap();
    // Unlike SIGIO, this one is ignored.
    control(&leased, F_SETSIG, libc::SIGURG);
    let deadline = Instant::now() + Duration::from_secs(10);
    // A child of another test may hold the file open for a moment.
    while control(&leased, libc::F_SETLEASE, libc::F_WRLCK) != 0 {
        if Instant::now() > deadline {
            return skip("leases").unwrap_or_default();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| get(&*open(home.path()), label));
        while control(&leased, libc::F_GETLEASE, 0) == libc::F_WRLCK && !reader.is_finished() {
            std::thread::sleep(Duration::from_millis(10));
        }
        control(&leased, libc::F_SETLEASE, libc::F_UNLCK);
        assert_eq!(reader.join().unwrap(), Ok(b"sound".to_vec()));
    });
}
