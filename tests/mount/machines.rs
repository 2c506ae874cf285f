//! Each way in which the kernel's version and the caller's rights change how a pool is mounted.
//!
//! The ordinary user's way, through fusermount3, is in `access`.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::common::*;
use crate::support::*;

const USER: u32 = 65534;

/// A pool's main job, in a shell. Prints the mount's type and flags.
const USE_A_POOL: &str = r#"
    mkdir a b c d mnt
    $TWILLFS create a b c d >/dev/null
    $TWILLFS mount -o "$OPTIONS" a b c d mnt
    findmnt --noheadings --raw --output FSTYPE,VFS-OPTIONS --mountpoint mnt
    cp ../original mnt/copy
    $TWILLFS sync mnt
    $TWILLFS scrub mnt >/dev/null
    $TWILLFS unmount mnt
    rm -r a b
    $TWILLFS mount -o "$OPTIONS" c d mnt
    cmp ../original mnt/copy
    kill -9 "$($TWILLFS status --json mnt | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')"
    while stat --file-system mnt >/dev/null; do sleep 0.05; done
    $TWILLFS unmount mnt
"#;

/// `sh -ec SCRIPT` under the command `wrapper`, in a new directory of `user`.
fn shell(wrapper: &str, user: u32, script: &str) -> Command {
    fs::write("original", noise(1, MIB + 1)).unwrap();
    fs::create_dir("home").unwrap();
    chown("home", Some(user), Some(user)).unwrap();
    let mut shell = command("env");
    shell.args(wrapper.split_whitespace()).args(["sh", "-ec", script]).current_dir("home");
    shell.env("TWILLFS", twillfs_as(user, "").get_program()).uid(user).gid(user);
    shell
}

fn has_user_namespaces() -> bool {
    let probe = command("unshare").args(["--user", "true"]).uid(USER).gid(USER).finish();
    probe.code == Some(0)
}

#[test]
fn root_mounts_as_fuseblk_where_that_makes_sync_a_barrier() {
    sandboxed(|| {
        let kind = if kernel_is_at_least([6, 18, 0]) { "fuseblk" } else { "fuse" };
        let shown = shell("", 0, USE_A_POOL).succeeds().stdout;
        assert_eq!(shown, format!("{kind}.twillfs rw,noatime\n"));
    });
}

#[test]
fn root_can_ask_for_plain_fuse() {
    sandboxed(|| {
        let shown = shell("", 0, USE_A_POOL).env("OPTIONS", "nofuseblk,noexec").succeeds().stdout;
        assert_eq!(shown, "fuse.twillfs rw,noexec,noatime\n");
    });
}

#[test]
fn root_mounts_on_an_old_kernel() {
    sandboxed(|| {
        let shown = shell("setarch --uname-2.6", 0, USE_A_POOL).succeeds().stdout;
        assert_eq!(shown, "fuse.twillfs rw,noatime\n");
    });
}

#[test]
fn root_mounts_without_loop_devices() {
    sandboxed(|| {
        keep_few_devices();
        assert_eq!(shell("", 0, USE_A_POOL).succeeds().stdout, "fuse.twillfs rw,noatime\n");
    });
}

#[test]
fn root_mounts_where_it_has_a_loop_device_but_may_not_mount_one() {
    sandboxed(|| {
        if !has_user_namespaces() {
            return skip("user namespaces");
        }
        let mut shell = shell("unshare --map-root-user --mount", 0, USE_A_POOL);
        assert_eq!(shell.succeeds().stdout, "fuse.twillfs rw,noatime\n");
    });
}

#[test]
fn an_ordinary_user_mounts_as_root_of_a_user_namespace() {
    sandboxed(|| {
        if !has_user_namespaces() {
            return skip("user namespaces");
        }
        keep_few_devices();
        let mut shell = shell("unshare --map-root-user --mount", USER, USE_A_POOL);
        assert_eq!(shell.succeeds().stdout, "fuse.twillfs rw,noatime\n");
    });
}

#[test]
fn a_user_with_the_capability_mounts_without_devices_and_setuid() {
    sandboxed(|| {
        if !has_user_namespaces() {
            return skip("user namespaces");
        }
        keep_few_devices();
        let mut shell = shell("unshare --map-current-user --keep-caps --mount", USER, USE_A_POOL);
        assert_eq!(shell.succeeds().stdout, "fuse.twillfs rw,nosuid,nodev,noatime\n");
    });
}

#[test]
fn root_without_the_capability_is_told_of_it() {
    sandboxed(|| {
        let wrapper = "setpriv --bounding-set -sys_admin --inh-caps -sys_admin";
        shell(wrapper, 0, USE_A_POOL).exits(3).says("needs the SYS_ADMIN capability");
    });
}

#[test]
fn every_kernel_asks_before_each_open_so_that_it_can_be_refused() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        let count_opens = |wrapper: &str| {
            let mut mount = command("env");
            mount.args(wrapper.split_whitespace()).arg(env!("CARGO_BIN_EXE_twillfs"));
            mount.args(pool.mount_command("-f").get_args()).env("TWILLFS_LOG", "trace");
            let mut daemon = mount.stderr(fs::File::create("log").unwrap()).spawn().unwrap();
            eventually("it is mounted", || is_mountpoint(&pool.mountpoint));
            fs::write(pool.path(format!("by {wrapper}")), "text").unwrap();
            (0..5).for_each(|_| assert_holds(&pool.path(format!("by {wrapper}")), b"text"));
            pool.unmount();
            assert!(daemon.wait().unwrap().success());
            fs::read_to_string("log").unwrap().to_uppercase().matches(" OPEN ").count()
        };
        assert_eq!(count_opens("setarch --uname-2.6"), 5);
        assert_eq!(count_opens(""), 5);
    });
}

#[test]
fn root_gets_a_long_read_ahead_on_either_kind_of_mount() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        for flags in ["", "-o nofuseblk"] {
            pool.mount(flags);
            let script = r#"cd /sys/class/bdi; device=$(mountpoint --fs-devno "$0")
                cat "$device-fuseblk/read_ahead_kb" || cat "$device/read_ahead_kb""#;
            let mut read = command("sh");
            assert_eq!(read.args(["-c", script]).arg(&pool.mountpoint).succeeds().stdout, "4096\n");
            pool.unmount();
        }
    });
}
