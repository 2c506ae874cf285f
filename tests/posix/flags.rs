//! `chattr +i` and `+a`, which the daemon has to enforce by itself.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, chown};
use std::path::Path;

use linux_raw_sys::general::{FS_IMMUTABLE_FL, FS_XFLAG_APPEND};
use linux_raw_sys::ioctl::{FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC32_SETFLAGS};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::common::*;
use crate::support::*;

#[track_caller]
fn chattr(change: &str, path: &Path) {
    command("chattr").arg(change).arg(path).succeeds();
}

fn ioctl(file: &File, number: u32, argument: &mut [u32; 7]) -> i32 {
    // SAFETY: none of these ioctls has a longer argument.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), number as _, argument.as_mut_ptr()) };
    errno(if result == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) })
}

/// Prints the errno of each call, on a fresh file and directory with the flag.
const CALLS: &str = r#"
import errno, fcntl, os, struct, sys
from ctypes import CDLL, c_long, get_errno
libc = CDLL(None, use_errno=True)
def allocate(mode):
    if libc.fallocate(os.open("f", APPEND), mode, c_long(0), c_long(9)):
        raise OSError(get_errno(), "")
def chattr(name, change):
    descriptor = os.open(name, os.O_RDONLY)
    old, = struct.unpack("I", fcntl.ioctl(descriptor, 0x80086601, bytes(4)))
    fcntl.ioctl(descriptor, 0x40086602, struct.pack("I", old | change))
APPEND = os.O_WRONLY | os.O_APPEND
calls = '''os.open("f", os.O_RDONLY); os.open("f", os.O_WRONLY); os.open("f", os.O_RDWR)
os.write(os.open("f", APPEND), b"more"); os.write(os.open("f", os.O_RDWR | os.O_APPEND), b"more")
os.open("f", APPEND | os.O_TRUNC); os.open("f", os.O_TRUNC); os.truncate("f", 0); os.truncate("f", 99)
allocate(0); allocate(1); allocate(3); allocate(16); chattr("f", 0x30)
os.chmod("f", 0); os.chown("f", 5, 5); os.chown("f", -1, -1); os.utime("f"); os.utime("f", (1, 1))
os.setxattr("f", "user.b", b""); os.removexattr("f", "user.a"); os.link("f", "new"); os.unlink("f")
os.symlink("f", "new"); os.rename("f", "new"); os.rename("other", "f"); os.chmod("d", 0); os.utime("d")
os.mkdir("d/new"); os.mknod("d/new"); os.open("d/new", os.O_CREAT); os.symlink("f", "d/new")
os.open("d", os.O_TMPFILE | os.O_RDWR); os.link("other", "d/new"); os.rename("other", "d/new")
os.rename("other", "d/in"); os.rename("d/in", "d/new"); os.rename("d/in", "new"); os.unlink("d/in")
os.rmdir("d/sub"); os.rmdir("d"); os.rename("d", "new"); os.open("d/in", os.O_RDWR | os.O_CREAT)'''
for flag in 0x10, 0x20:
    for number, call in enumerate(calls.replace("\n", "; ").split("; ")):
        os.makedirs(f"{sys.argv[1]}/{flag}-{number}/d/sub")
        os.chdir(f"{sys.argv[1]}/{flag}-{number}")
        for name in "f", "other", "d/in":
            open(name, "w").write("text")
        os.setxattr("f", "user.a", b"")
        chattr("f", flag), chattr("d", flag)
        try:
            result = eval(call) and None
        except OSError as error:
            result = errno.errorcode[error.errno]
        print(hex(flag), call, result or "works", open("f").read())
"#;

#[test]
fn every_call_fares_as_it_does_on_ext4() {
    on_pool(|pool| {
        let ext4 = Pool::blank("ext4", &[Backing::Ext4(16)]);
        let results = |root| command("python3").args(["-c", CALLS]).arg(root).succeeds().stdout;
        let (ours, theirs) = (results(&pool.mountpoint), results(&ext4.disks[0]));
        assert!(theirs.matches("EPERM").count() > 50 && theirs.contains("textmore"), "{theirs}");
        let differing = ours.lines().zip(theirs.lines()).filter(|(ours, theirs)| ours != theirs);
        assert_eq!(Vec::from_iter(differing), []);
    });
}

#[test]
fn flags_show_in_each_form_and_outlive_a_remount() {
    on_pool(|pool| {
        shell(pool, "touch file log plain; mkdir directory");
        let changed = || stat(pool.path("file")).ctime_nsec();
        let before = changed();
        shell(pool, "chattr +i file; chattr +ia directory; chattr +A plain");
        assert_ne!(changed(), before);
        let log = File::open(pool.path("log")).unwrap();
        assert_eq!(ioctl(&log, FS_IOC_FSSETXATTR, &mut [FS_XFLAG_APPEND, 0, 0, 0, 0, 0, 0]), 0);
        let with_project = &mut [FS_XFLAG_APPEND, 0, 0, 7, 0, 0, 0];
        assert_eq!(ioctl(&log, FS_IOC_FSSETXATTR, with_project), libc::EOPNOTSUPP);
        assert_eq!(errno(ioctl_setflags(&log, IFlags::NODUMP)), libc::EOPNOTSUPP);
        let mut found = [9; 7];
        assert_eq!(ioctl(&log, FS_IOC_FSGETXATTR, &mut found), 0);
        assert_eq!(found, [FS_XFLAG_APPEND, 0, 0, 0, 0, 0, 0]);
        drop(log);

        remount(pool);
        assert_eq!(shell(pool, "lsattr -d * | tr -d -"), "ia directory\ni file\na log\n plain\n");
        assert_eq!(pool.status()["features"], serde_json::json!(["file-flags"]));
        shell(pool, "chattr -ia *; rm -r *");
        remount(pool);
        assert_eq!(pool.status()["features"], serde_json::json!([]));
    });
}

#[test]
fn the_stored_pool_has_its_flags() {
    sandboxed(|| {
        let archive =
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/file-flags/crashed.tar.gz");
        command("tar").args(["-xzf", archive]).succeeds();
        let disks = (1..=6).map(|number| format!("disks/{number}").into()).collect();
        let pool = &Pool { disks, ..Pool::blank("pool", &[]) };
        pool.mount("");
        let listed = shell(pool, "cd files; lsattr -d tiny large folder nothing | tr -d -");
        assert_eq!(listed, "i tiny\na large\nia folder\n nothing\n");
    });
}

#[test]
fn only_a_caller_with_the_capability_changes_flags() {
    on_pool(|pool| {
        let path = &pool.path("file");
        let file = &open(path);
        chown(path, Some(ALICE), Some(ALICE)).unwrap();
        as_user(ALICE, || {
            assert_eq!(errno(ioctl_setflags(file, IFlags::IMMUTABLE)), libc::EPERM);
            let argument = &mut [FS_IMMUTABLE_FL, 0, 0, 0, 0, 0, 0];
            assert_eq!(ioctl(file, FS_IOC32_SETFLAGS, argument), libc::EPERM);
        });
        assert_eq!(ioctl_getflags(file).unwrap(), IFlags::empty());

        // No kernel looks at this form, so it takes the path of those before 5.13.
        chown(path, Some(0), Some(0)).unwrap();
        assert_eq!(ioctl(file, FS_IOC32_SETFLAGS, &mut [FS_IMMUTABLE_FL, 0, 0, 0, 0, 0, 0]), 0);
        let clear =
            format!("import fcntl; fcntl.ioctl(open('file'), {FS_IOC32_SETFLAGS}, bytes(4))");
        for weaker in ["setpriv --bounding-set=-linux_immutable", "unshare --map-root-user"] {
            let script = format!("! {weaker} chattr -i file; ! {weaker} python3 -c \"{clear}\"");
            let output = shell(pool, &format!("{{ {script}; }} 2>&1"));
            assert_eq!(output.matches("Operation not permitted").count(), 2, "{output}");
        }
        assert_eq!(ioctl_getflags(file).unwrap(), IFlags::IMMUTABLE);
    });
}

#[test]
fn a_descriptor_from_before_obeys_the_flags() {
    on_pool(|pool| {
        let source = &open(pool.path("source"));
        source.write_all_at(&noise(2, 8192), 0).unwrap();
        for change in ["+i", "+a"] {
            let (path, contents) = (&pool.path(change), noise(1, 8192));
            let file = open(path);
            file.write_all_at(&contents, 0).unwrap();
            let mut map = Map::new(&file, 8192);
            assert!(map.bytes() == contents);
            chattr(change, path);
            assert!(map.bytes() == contents);
            assert_eq!(errno(file.write_all_at(b"changed", 10)), libc::EPERM);
            assert_eq!(errno(file.set_len(0)), libc::EPERM);
            let copied = rustix::fs::copy_file_range(source, Some(&mut 0), &file, None, 8192);
            assert_eq!(errno(copied), libc::EPERM);
            eventually("the map has lost the refused bytes", || map.bytes() == contents);
            assert_holds(path, &contents);
        }
    });
}

#[test]
fn a_map_keeps_what_it_changed_before_the_flag_and_changes_nothing_after() {
    on_pool(|pool| {
        // More files than the daemon has threads for changes, all at once.
        let paths = Vec::from_iter((0..12).map(|number| pool.path(number.to_string())));
        let mut contents = noise(1, MIB / 4);
        contents.chunks_mut(8192).for_each(|pair| pair[4096..].fill(0));
        let protect = |number: usize| {
            let (path, file) = (&paths[number], open(&paths[number]));
            file.set_len(contents.len() as u64).unwrap();
            let (mut map, reader) = (Map::new(&file, contents.len()), File::open(path).unwrap());
            drop(file);
            for (mapped, pair) in map.bytes().chunks_mut(8192).zip(contents.chunks(8192)) {
                mapped[..4096].copy_from_slice(&pair[..4096]);
            }
            ioctl_setflags(&reader, [IFlags::IMMUTABLE, IFlags::APPEND][number % 2]).unwrap();
            map.sync().unwrap();
            map.bytes()[5] ^= 1;
            assert_holds(path, &contents);
            map.bytes()[6] ^= 1;
            assert!(map.sync().is_err());
            eventually("the map has lost the refused byte", || map.bytes() == contents);
        };
        std::thread::scope(|scope| {
            (0..paths.len()).for_each(|number| drop(scope.spawn(move || protect(number))));
        });
        pool.command("sync").finish();
        remount(pool);
        paths.iter().for_each(|path| assert_holds(path, &contents));
    });
}

#[test]
fn an_appender_that_can_read_gets_no_shared_map_and_readers_see_what_it_adds() {
    on_pool(|pool| {
        let path = &pool.path("log");
        fs::write(path, "first").unwrap();
        chattr("+a", path);
        let mut appender = File::options().read(true).append(true).open(path).unwrap();
        assert!(Map::try_new(&appender, 5).is_err());
        let reader = File::open(path).unwrap();
        std::thread::scope(|scope| {
            let writer =
                scope.spawn(move || (0..500).for_each(|_| appender.write_all(b"line").unwrap()));
            let (mut found, mut offset) = ([0; 64], 0);
            while offset < 2005 {
                let is_last = writer.is_finished();
                let length = reader.read_at(&mut found, offset).unwrap();
                assert!(!found[..length].contains(&0) && (length > 0 || !is_last), "at {offset}");
                offset += length as u64;
            }
        });
        assert_holds(path, ["first", &"line".repeat(500)].concat().as_bytes());
    });
}

#[test]
fn flags_can_be_cleared_on_a_full_pool() {
    sandboxed(|| {
        let pool = &shared_pool(Backing::Memory(16));
        shell(pool, "touch large; chattr +a large");
        let mut large = File::options().append(true).open(pool.path("large")).unwrap();
        assert_eq!(errno(std::io::copy(&mut std::io::repeat(1), &mut large)), libc::ENOSPC);
        shell(pool, "chattr -a large; rm large");
    });
}
