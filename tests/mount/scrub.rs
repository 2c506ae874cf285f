//! Finding and repairing rot, by scrubbing or by reading.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use crate::common::*;
use crate::support::*;

fn blamed(pool: &Pool) -> Vec<usize> {
    let counts = error_counts(pool);
    (0..counts.len()).filter(|&disk| counts[disk] > 0).collect()
}

#[test]
fn rot_is_repaired_and_blamed_mounted_or_not() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        let clean = pool.command("scrub --json").succeeds().json();
        assert!(clean["checked_bytes"].as_u64().unwrap() > 5 * MIB as u64, "{clean}");
        rot_disk(&pool, 1);
        pool.command("scrub").exits(1).says("No data was lost");
        pool.command("scrub").succeeds();

        pool.unmount();
        rot_disk(&pool, 4);
        let repaired = twillfs("scrub --json").args(&pool.disks).exits(1).json();
        assert_eq!(repaired["result"], "repaired");
        twillfs("scrub").args(&pool.disks).succeeds();
        twillfs("scrub --background").args(&pool.disks).is_refused("only a mounted pool");
        pool.mount("");
        assert_eq!(blamed(&pool), [1, 4]);
        check_without(&pool, &[0, 2], || files.verify());
    });
}

#[test]
fn labels_and_the_index_are_scrubbed_too() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        pool.remount();
        for name in ["index", "twillfs.label.0", "twillfs.label.1"] {
            println!("rot in {name}");
            pool.command("scrub").succeeds();
            rot_range(&pool.medium(0).join(name), 0, u64::MAX);
            // A label may be rewritten, in the usual course, before the scrub gets to it.
            let code = pool.command("scrub").finish().code;
            assert!(code == Some(1) || (code == Some(0) && name != "index"), "{code:?}");
        }
        pool.await_state("healthy");
        check_without(&pool, &[2, 4], || files.verify());
    });
}

#[test]
fn a_read_heals_what_it_finds() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let contents = noise(1, 2 * MIB);
        write_synced(&pool.path("file"), &contents);
        pool.remount();
        let (disk, band, offset) = locate(&pool, &contents[MIB..]);
        let good = fs::read(&band).unwrap();
        rot_range(&band, offset, BLOCK as u64);
        assert_holds(&pool.path("file"), &contents);
        eventually("the block is rewritten", || fs::read(&band).unwrap() == good);
        assert_eq!(blamed(&pool), [disk]);
    });
}

#[test]
fn an_overwrite_never_folds_rot_into_parity() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let mut contents = noise(1, 2 * MIB);
        write_synced(&pool.path("file"), &contents);
        pool.remount();
        rot_disk(&pool, 3);
        let file = File::options().write(true).open(pool.path("file")).unwrap();
        for offset in (0..contents.len()).step_by(37 * BLOCK) {
            contents[offset..][..BLOCK].copy_from_slice(&noise(offset as u64, BLOCK));
            file.write_all_at(&contents[offset..][..BLOCK], offset as u64).unwrap();
        }
        file.sync_all().unwrap();
        drop(file);
        pool.await_status("the overwrites are folded into their stripes", |status| {
            status["io"]["delta_updates"] == contents.len().div_ceil(37 * BLOCK)
        });
        check_without(&pool, &[1], || assert_holds(&pool.path("file"), &contents));
        pool.command("scrub").exits(1);
        assert_eq!(blamed(&pool), [3]);
    });
}

#[test]
fn what_is_beyond_repair_is_listed_as_plain_text() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        let victim = pool.path(OsStr::from_bytes(b"a\x1b[2J\nState  healthy\xff\""));
        let listed = r#"/a\u{1b}[2J\nState  healthy\xff""#;
        write_and_ruin(&pool, &victim);
        twillfs("scrub").args(&pool.disks).exits(2).says(listed);
        twillfs("status").args(&pool.disks).exits(2).says(listed);
        pool.mount("");
        for words in ["scrub", "status"] {
            assert!(!pool.command(words).exits(2).says(listed).stdout.contains('\x1b'));
            let report = pool.command(words).arg("--json").exits(2).json();
            assert_eq!(report["damaged_files"], serde_json::json!([listed]));
        }
        assert_eq!(fs::read(&victim).unwrap_err().raw_os_error(), Some(libc::EIO));
        files.verify();
        // The manual's way to save the rest of the file.
        let flags = ["of=copy", "bs=4096", "iflag=direct", "conv=noerror,sync"];
        let mut input = OsStr::new("if=").to_owned();
        input.push(&victim);
        command("dd").arg(input).args(flags).succeeds();
        let (copy, original) = (fs::read("copy").unwrap(), ruined_contents());
        let blocks = || copy.chunks(BLOCK).zip(original.chunks(BLOCK));
        let lost: Vec<_> = blocks().filter(|(copy, original)| copy != original).collect();
        assert!(copy.len() == original.len() && (1..=128).contains(&lost.len()), "{}", lost.len());
        assert!(lost.iter().all(|(copy, _)| *copy == [0; BLOCK]));

        fs::remove_file(victim).unwrap();
        pool.command("scrub").succeeds();
        pool.command("status").succeeds();
    });
}

#[test]
fn a_limited_scrub_outlives_a_kill_and_can_be_cancelled() {
    sandboxed(|| {
        let pool = Pool::mounted();
        Large::write(pool.path("large"), 64);
        pool.command("scrub --limit 10K --background").succeeds();
        pool.kill();
        pool.mount("");
        pool.command("status").succeeds().says("Job    scrub");
        pool.command("cancel").succeeds().says("scrub is cancelled");
        assert_eq!(job(&pool.status(), "scrub"), None);
    });
}

#[test]
fn slices_cover_the_pool_between_them() {
    sandboxed(|| {
        let pool = Pool::mounted();
        Large::write(pool.path("large"), 128);
        let checked = |report: &serde_json::Value| report["checked_bytes"].as_u64().unwrap();
        let whole = checked(&pool.command("scrub --json").succeeds().json());
        rot_disk(&pool, 5);
        for _ in 0..4 {
            let slice = checked(&pool.command("scrub --json --oldest 25").exits(1).json());
            assert!((whole / 5..whole / 2).contains(&slice), "{slice} of {whole}");
            pool.remount();
        }
        pool.command("scrub").succeeds();
    });
}

#[test]
fn a_scrub_says_that_it_joined_another_and_is_not_clean_without_a_disk() {
    sandboxed(|| {
        let pool = Pool::mounted();
        Large::write(pool.path("large"), 8);
        pool.command("scrub --limit 10K --background").succeeds();
        pool.command("scrub --limit 10K --oldest 4 --background").succeeds().says("Joined");
        assert_eq!(pool.command("scrub --json").succeeds().json()["joined"], true);

        pool.command("offline").arg(&pool.disks[1]).succeeds();
        pool.command("scrub").exits(1).says("d1 is offline, so it went unchecked");
        let report = pool.command("scrub --json").exits(1).json();
        assert_eq!((&report["result"], &report["joined"]), (&"incomplete".into(), &false.into()));
        assert_eq!(report["unchecked_disks"], serde_json::json!([pool.disks[1]]));
    });
}
