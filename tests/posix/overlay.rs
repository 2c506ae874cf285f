//! What container storage asks of a pool: whiteouts, an overlay's upper layer, and free inodes.

use std::fs;
use std::io::ErrorKind;

use rustix::fs::{CWD, RenameFlags, renameat_with, statvfs};

use crate::common::{Backing, Pool, Run, command, noise, sandboxed};
use crate::support::*;

#[test]
fn a_rename_can_leave_a_whiteout() {
    on_pool(|pool| {
        shell(pool, "mkdir -p a/tree b; echo 1 >a/one; echo 2 >a/two; echo 3 >b/old");
        shell(pool, "chgrp 77 a; chmod 2777 a; chmod 777 b");
        let rename = |from, to, flags| {
            let flags = flags | RenameFlags::WHITEOUT;
            errno(renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags))
        };
        assert_eq!(rename("a/one", "b/old", RenameFlags::NOREPLACE), libc::EEXIST);
        assert_eq!(rename("a/one", "b/old", RenameFlags::EXCHANGE), libc::EINVAL);
        assert_eq!(rename("a/tree", "b", RenameFlags::empty()), libc::ENOTEMPTY);
        assert_eq!(rename("a/one", "b/old", RenameFlags::empty()), 0);
        assert_eq!(rename("a/tree", "b/tree", RenameFlags::NOREPLACE), 0);
        assert_eq!(as_user(ALICE, || rename("a/two", "a/new", RenameFlags::empty())), 0);
        for _ in ["cached", "from the disks"] {
            assert_eq!(
                shell(pool, "stat -c '%A %t:%T %u:%g %h' a/{one,tree,two}; cat b/old a/new"),
                "c--------- 0:0 0:77 1\nc--------- 0:0 0:77 1\nc--------- 0:0 1001:77 1\n1\n2\n"
            );
            assert_eq!(shell(pool, "stat -c '%s %h' a b"), "4 2\n2 3\n");
            remount(pool);
        }
    });
}

#[test]
fn an_overlay_keeps_its_upper_layer_on_a_pool() {
    on_pool(|pool| {
        let run = |script: &str| command("bash").args(["-euc", script]).succeeds().stdout;
        run(
            "mkdir -p lower/{emptied,moved} merged pool/mnt/{upper,work}; cd lower
            for name in changed deleted renamed emptied/old moved/file; do echo $name >$name; done",
        );
        let mount = "mount -t overlay overlay merged \
            -o lowerdir=lower,upperdir=pool/mnt/upper,workdir=pool/mnt/work,redirect_dir=on";
        run(mount);
        run("cd merged; echo more >>changed; rm deleted; mv renamed new; mv moved there
            rm -r emptied; mkdir emptied; echo fresh >emptied/fresh");
        for _ in ["cached", "from the disks"] {
            assert_eq!(
                run("cd merged; grep -r . | sort"),
                "changed:changed\nchanged:more\nemptied/fresh:fresh\nnew:renamed\n\
                 there/file:moved/file\n"
            );
            run("umount merged");
            remount(pool);
            run(mount);
        }
        assert_eq!(
            shell(pool, "find upper -type c -printf '%f\\n' | sort"),
            "deleted\nmoved\nrenamed\n"
        );
    });
}

#[test]
fn about_as_many_small_files_fit_as_there_are_free_inodes() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(16); 4], "");
        let (before, block) = (statvfs(&pool.mountpoint).unwrap(), noise(1, 4096));
        let is_refused = |number: &u64| match fs::write(pool.path(number.to_string()), &block) {
            Err(error) if error.kind() == ErrorKind::StorageFull => true,
            result => result.map(|()| false).unwrap(),
        };
        let (made, promised) = ((0..).find(is_refused).unwrap(), before.f_ffree);
        assert!(made.abs_diff(promised) < promised / 4, "{made} files of {promised}");
        assert!(promised <= before.f_files);
        let left = statvfs(&pool.mountpoint).unwrap().f_ffree;
        assert!(left < promised / 10, "{left} of {promised}");
    });
}
