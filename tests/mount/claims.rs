//! Two machines, or two mounts of one, on disks whose filesystem passes on no locks.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::common::*;
use crate::support::*;
use crate::views::{has, view};

const DISKS: [Backing; 2] = [Backing::Memory(32); 2];

fn claims(pool: &Pool) -> Vec<PathBuf> {
    let paths = snapshot(&media(pool)).into_keys();
    paths.filter(|path| path.to_string_lossy().contains("/twillfs.claim.")).collect()
}

pub fn delete_claims(pool: &Pool) {
    claims(pool).iter().for_each(|path| fs::remove_file(path).unwrap());
}

/// From now on the sandbox is this machine, in this boot.
fn become_machine(machine: u8, boot: u8) {
    for (id, path) in [(machine, "/etc/machine-id"), (boot, "/proc/sys/kernel/random/boot_id")] {
        fs::write(format!("id{id}"), format!("{id:032x}\n")).unwrap();
        command("mount").args(["--bind", &format!("id{id}"), path]).succeeds();
    }
}

/// `inner` under another host name, and in the namespaces that `flags` ask for.
fn on_host(name: &str, flags: &str, inner: Command) -> Command {
    let mut unshare = command("unshare");
    unshare.args(flags.split_whitespace()).args(["--uts", "sh", "-ec"]);
    unshare.arg(format!("echo {name} >/proc/sys/kernel/hostname; exec \"$@\"")).arg("sh");
    unshare.arg(inner.get_program()).args(inner.get_args());
    unshare
}

/// A pool, and two views of it.
fn with_views(body: impl FnOnce(Pool, Pool, Pool)) {
    sandboxed(|| {
        if has("bindfs") {
            let pool = Pool::blank("pool", &DISKS);
            let [one, two] = ["one", "two"].map(|name| view(&pool, name, ""));
            one.create("--parity 1");
            assert!(claims(&pool).is_empty());
            body(pool, one, two);
        }
    });
}

#[test]
fn another_machine_is_refused_until_the_claims_are_withdrawn_or_deleted() {
    with_views(|pool, one, two| {
        become_machine(1, 10);
        on_host("attic", "", one.mount_command("")).succeeds();
        write_synced(&one.path("file"), b"first");
        let held = claims(&pool);
        assert_eq!(held.len(), 2);
        let refusal = "claimed by a mount on attic";
        on_host("attic", "--net", two.mount_command("")).is_refused(refusal);

        become_machine(2, 20);
        on_host("attic", "", two.mount_command("-o force")).is_refused(refusal);
        two.mount_command("-o ro").is_refused(refusal);
        twillfs("scrub").args(&pool.disks).is_refused(refusal);
        assert_eq!(claims(&pool), held);
        write_synced(&one.path("file"), b"second");
        one.unmount();
        assert!(claims(&pool).is_empty());

        two.mount("");
        two.kill();
        become_machine(1, 10);
        one.mount_command("").is_refused("delete twillfs.claim.*");
        // Nobody could delete them from a read-only copy.
        twillfs("status").args(view(&pool, "copy", "-o ro").disks).succeeds();
        delete_claims(&pool);
        one.mount("");
        assert_holds(&one.path("file"), b"second");
    });
}

#[test]
fn a_claim_of_this_machine_ends_with_its_process_or_its_boot() {
    with_views(|pool, one, two| {
        become_machine(1, 10);
        one.mount("");
        write_synced(&one.path("file"), b"synced");
        let mut second = two.mount_command("").spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(500));
        assert!(second.try_wait().unwrap().is_none() && !is_mountpoint(&two.mountpoint));
        one.kill();
        assert!(second.wait().unwrap().success());
        assert_eq!(claims(&pool).len(), 2);

        two.kill();
        become_machine(1, 11);
        // A clone of the machine, which has its id.
        on_host("clone", "", pool.mount_command("")).is_refused("claimed");
        pool.mount("");
        assert_holds(&pool.path("file"), b"synced");
        assert!(claims(&pool).is_empty());
    });
}

#[test]
fn a_claim_that_is_made_while_the_passphrase_is_checked_is_seen() {
    sandboxed(|| {
        if !has("bindfs") {
            return;
        }
        let pool = Pool::blank("pool", &DISKS);
        let one = view(&pool, "one", "");
        fs::write("key", "sesame").unwrap();
        pool.create("--parity 1 --encrypt --key-file key");
        let before = fs::read(pool.medium(0).join("twillfs.label.0")).unwrap();
        let mut terminal = twillfs_on_terminal("mount one/d0 one/d1 one/mnt");
        let piped = std::process::Stdio::piped;
        let mut mount = terminal.stdin(piped()).stdout(piped()).spawn().unwrap();
        std::io::Read::read_exact(mount.stdout.as_mut().unwrap(), &mut [0; 12]).unwrap();
        fs::write(pool.medium(1).join("twillfs.claim.attic.1.2.3.4"), "").unwrap();
        std::io::Write::write_all(mount.stdin.as_mut().unwrap(), b"sesame\n").unwrap();
        let said = std::io::read_to_string(mount.stdout.take().unwrap()).unwrap();
        assert!(!mount.wait().unwrap().success() && said.contains("mount on attic"), "{said}");
        assert!(!is_mountpoint(&one.mountpoint));
        assert_eq!(claims(&pool).len(), 1);
        assert_eq!(fs::read(pool.medium(0).join("twillfs.label.0")).unwrap(), before);
    });
}

#[test]
fn only_members_are_claimed_and_a_disk_with_no_room_for_that_still_mounts() {
    with_views(|pool, one, _| {
        let other = Pool::blank("other", &DISKS);
        let seen = view(&other, "seen", "");
        other.create("--parity 1");
        let before = snapshot(&media(&other));
        twillfs("scrub").args(&one.disks).arg(&seen.disks[0]).is_refused("another pool");

        let figures = rustix::fs::statvfs(pool.medium(0)).unwrap();
        let limit = |inodes: u64| {
            let option = format!("remount,nr_inodes={inodes}");
            command("mount").args(["-o", &option]).arg(pool.medium(0)).succeeds();
        };
        limit(figures.f_files - figures.f_ffree);
        one.mount("");
        one.command("add").arg(&seen.disks[0]).is_refused("already belongs");
        assert_eq!(snapshot(&media(&other)), before);
        assert_eq!(claims(&pool).len(), 1);
        limit(figures.f_files);
        write_synced(&one.path("file"), b"synced");
        assert_eq!(claims(&pool).len(), 2);

        empty_out(&other.medium(1));
        let leftover = other.medium(1).join("twillfs.claim.attic.1.2.3.4");
        fs::write(&leftover, "").unwrap();
        one.command("add").arg(&seen.disks[1]).is_refused("mount on attic");
        fs::remove_file(leftover).unwrap();
        one.command("add").arg(&seen.disks[1]).succeeds();
        assert_eq!(claims(&other).len(), 1);
        one.command("scrub").succeeds();
        one.command("remove").arg(&seen.disks[1]).succeeds();
        assert!(is_empty(&other.medium(1)));
    });
}
