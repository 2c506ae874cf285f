//! Other users, the special mode bits, and special files.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;

use rustix::fs::{FallocateFlags, copy_file_range, fallocate};

use crate::common::{Run, command};
use crate::support::*;

#[test]
fn other_users_get_in_only_with_allow_other_and_only_as_the_mode_says() {
    on_pool(|pool| {
        let (public, private) = (&pool.path("public"), &pool.path("private/file"));
        as_user(ALICE, || {
            fs::write(public, "a").unwrap();
            fs::create_dir(pool.path("private")).unwrap();
            fs::write(private, "b").unwrap();
            chmod(public, 0o644);
            chmod(&pool.path("private"), 0o700);
        });
        assert_eq!((stat(public).uid(), stat(public).gid()), (ALICE, ALICE));
        as_user(BOB, || {
            assert_eq!(fs::read(public).unwrap(), b"a");
            assert_eq!(errno(fs::write(public, "")), libc::EACCES);
            assert_eq!(errno(chown(public, Some(BOB), None)), libc::EPERM);
            // Though the kernel has this name cached.
            assert_eq!(errno(fs::read(private)), libc::EACCES);
        });
        pool.remount();
        assert_eq!(fs::read(private).unwrap(), b"b");
        assert_eq!(as_user(ALICE, || errno(fs::read(public))), libc::EACCES);
    });
}

#[test]
fn sticky_and_setgid_directories_keep_their_rules() {
    on_pool(|pool| {
        shell(pool, "mkdir -m 1777 sticky; mkdir team; chgrp 77 team; chmod 2777 team");
        let file = &pool.path("sticky/file");
        as_user(ALICE, || {
            open(file);
            open(pool.path("team/file"));
            fs::create_dir(pool.path("team/inner")).unwrap();
        });
        as_user(BOB, || {
            assert_eq!(errno(fs::remove_file(file)), libc::EPERM);
            assert_eq!(errno(fs::rename(file, pool.path("taken"))), libc::EPERM);
        });
        assert_eq!(as_user(ALICE, || errno(fs::remove_file(file))), 0);
        let group = |name| (stat(pool.path(name)).gid(), mode(pool.path(name)) & 0o2000);
        assert_eq!([group("team/file"), group("team/inner")], [(77, 0), (77, 0o2000)]);
    });
}

#[test]
fn any_change_of_contents_by_a_user_clears_setuid_and_setgid() {
    on_pool(|pool| {
        let (path, source) = (&pool.path("program"), &open(pool.path("source")));
        source.write_all_at(b"source", 0).unwrap();
        let write_only = || File::options().write(true).open(path).unwrap();
        let direct =
            || File::options().write(true).custom_flags(libc::O_DIRECT).open(path).unwrap();
        let changes: [&(dyn Fn() + Sync); 7] = [
            &|| write_only().write_all(b"x").unwrap(),
            &|| open(path).write_all(b"x").unwrap(),
            &|| direct().write_all(b"x").unwrap(),
            &|| open(path).set_len(100).unwrap(),
            &|| drop(File::create(path).unwrap()),
            &|| fallocate(open(path), FallocateFlags::empty(), 0, 9000).unwrap(),
            &|| assert_eq!(copy_file_range(source, Some(&mut 0), open(path), None, 6), Ok(6)),
        ];
        for (index, change) in changes.into_iter().enumerate() {
            open(path);
            chmod(path, 0o6777);
            change();
            assert_eq!(mode(path), 0o6777, "change {index} by root");
            as_user(ALICE, change);
            assert_eq!(mode(path), 0o777, "change {index}");

            // Where the group cannot execute the file, only an outsider clears setgid.
            chown(path, None, Some(BOB)).unwrap();
            chmod(path, 0o2666);
            change();
            as_user(BOB, change);
            as_member(ALICE, &[BOB], change);
            assert_eq!(mode(path), 0o2666, "change {index} by root or a member");
            as_user(ALICE, change);
            assert_eq!(mode(path), 0o666, "change {index} by an outsider");
        }
        chmod(path, 0o2666);
        chown(path, Some(ALICE), None).unwrap();
        assert_eq!(mode(path), 0o2666);
        as_user(ALICE, || chown(path, None, Some(ALICE)).unwrap());
        assert_eq!(mode(path), 0o666);
        chmod(path, 0o6777);
        chown(path, Some(BOB), None).unwrap();
        assert_eq!(mode(path), 0o777);
    });
}

#[test]
fn setuid_programs_and_devices_work_unless_the_mount_forbids_them() {
    on_pool(|pool| {
        shell(pool, "install -m 4755 -o 1002 /usr/bin/id id; mknod zero c 1 5");
        let user = || command(pool.path("id")).arg("-u").uid(ALICE).succeeds().stdout;
        let read = || File::open(pool.path("zero")).and_then(|mut zero| zero.read(&mut [0; 4]));
        assert_eq!((user().as_str(), read().unwrap()), ("1002\n", 4));
        pool.unmount();
        pool.mount("-o allow_other,nosuid,nodev");
        assert_eq!((user().as_str(), errno(read())), ("1001\n", libc::EACCES));
    });
}

#[test]
fn special_files_work_and_keep_their_kind_and_number() {
    on_pool(|pool| {
        shell(pool, "mknod block b 4095 1048575; mknod character c 1 3; mkfifo fifo");
        assert_eq!(shell(pool, "echo through >fifo & cat fifo"), "through\n");
        let listener = UnixListener::bind(pool.path("socket")).unwrap();
        UnixStream::connect(pool.path("socket")).unwrap();
        drop(listener);
        remount(pool);
        assert_eq!(
            shell(pool, "stat -c '%F %t:%T' *"),
            "block special file fff:fffff\ncharacter special file 1:3\nfifo 0:0\nsocket 0:0\n"
        );
    });
}
