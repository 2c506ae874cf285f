//! `twillfs demo`.

use std::fs;
use std::io::{IsTerminal, stdin, stdout};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::shared::output::{self, count, say};
use super::shared::target::Target;
use super::{EXIT_OK, create, unmount};
use crate::code::CodeName;
use crate::fuse;
use crate::pool::CreateOptions;
use crate::text::{plain, size};

/// The first of these that has files is copied.
const TREES: [&str; 4] = ["/usr/include", "/usr/share/doc", "/usr/share", "/usr/bin"];
const MAX_FILES: usize = 2000;
const MAX_BYTES: u64 = 48 << 20;
const LOST_DISKS: [usize; 2] = [0, 2];

/// Watch a scratch pool survive the loss of two disks
///
/// Makes a pool of six temporary directories, copies real files in, deletes two of the directories
/// and verifies every byte. On a terminal it then stays mounted until Ctrl-C. It cleans up after itself.
#[derive(clap::Args)]
pub struct Args {}

/// The scratch pool, which is unmounted and deleted when dropped.
struct Scratch {
    disks: Vec<PathBuf>,
    mountpoint: PathBuf,
    interrupted: Arc<AtomicBool>,
    _directory: tempfile::TempDir,
}

pub fn run(_: Args) -> Result<u8> {
    fuse::check_available()?;
    let (tree, files, bytes) = TREES
        .iter()
        .find_map(|tree| choose_files(Path::new(tree)))
        .context("found no files under /usr to copy")?;
    let scratch = Scratch::new().context("cannot make a scratch directory; check TMPDIR")?;
    let (disks, mountpoint) = (&scratch.disks, &scratch.mountpoint);

    create::create(disks, &CreateOptions::new(CodeName::Evenodd), Default::default())?;
    scratch.mount()?;
    say(format!("1. Made a pool of six directories, and mounted it at {}.", plain(mountpoint)))?;

    for file in &files {
        scratch.go_on()?;
        let copy = mountpoint.join(file);
        fs::create_dir_all(copy.parent().unwrap_or(mountpoint))?;
        fs::copy(tree.join(file), copy).with_context(|| format!("cannot copy {}", plain(file)))?;
    }
    let copied = format!("{} ({})", count(files.len(), "file"), size(bytes));
    say(format!("2. Copied {copied} from {} into it.", plain(tree)))?;

    unmount::unmount(mountpoint, true)?;
    for disk in LOST_DISKS {
        fs::remove_dir_all(&disks[disk])?;
    }
    let [first, second] = LOST_DISKS.map(|disk| plain(&disks[disk]));
    say(format!("3. Unmounted it, so that nothing is cached, and deleted {first} and {second}."))?;

    scratch.mount()?;
    for file in &files {
        scratch.go_on()?;
        let same = fs::read(mountpoint.join(file))? == fs::read(tree.join(file))?;
        ensure!(same, "{} differs from its original; please report this", plain(file));
    }
    let decoded = Target::mounted(mountpoint)?.report()?.status.io.degraded_reads;
    say(format!(
        "4. Mounted the other four and verified {copied}: every byte is right. Parity answered {}.",
        count(decoded, "read")
    ))?;

    if stdin().is_terminal() && stdout().is_terminal() {
        let name = plain(mountpoint);
        say(format!(
            "\nThe pool stays mounted until Ctrl-C. Try:\n  twillfs status {name}\n  ls {name}"
        ))?;
        while scratch.go_on().is_ok() {
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    drop(scratch);
    say("5. Unmounted the pool and deleted it.")?;
    Ok(EXIT_OK)
}

/// Readable files under `tree`, by their paths from there, and their size in all.
fn choose_files(tree: &Path) -> Option<(&Path, Vec<PathBuf>, u64)> {
    let (mut files, mut bytes, mut pending) = (Vec::new(), 0, vec![PathBuf::new()]);
    while let Some(directory) = pending.pop().filter(|_| files.len() < MAX_FILES) {
        for entry in fs::read_dir(tree.join(&directory)).into_iter().flatten().flatten() {
            let (path, Ok(found)) = (directory.join(entry.file_name()), entry.metadata()) else {
                continue;
            };
            let fits = files.len() < MAX_FILES && bytes + found.len() <= MAX_BYTES;
            if found.is_dir() {
                pending.push(path);
            } else if found.is_file() && fits && fs::File::open(entry.path()).is_ok() {
                bytes += found.len();
                files.push(path);
            }
        }
    }
    (bytes > 0).then_some((tree, files, bytes))
}

impl Scratch {
    fn new() -> Result<Scratch> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let directory = tempfile::Builder::new().prefix("twillfs-demo-").tempdir()?;
        let root = directory.path().canonicalize()?;
        let disks: Vec<_> = (0..6).map(|disk| root.join(format!("d{disk}"))).collect();
        let mountpoint = root.join("mnt");
        disks.iter().chain([&mountpoint]).try_for_each(fs::create_dir)?;
        Ok(Scratch { disks, mountpoint, interrupted, _directory: directory })
    }

    fn go_on(&self) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "the demo was interrupted");
        Ok(())
    }

    fn mount(&self) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("mount").args(&self.disks).arg(&self.mountpoint);
        // Ctrl-C is for this process, which cleans up in order.
        let mounted = command.process_group(0).output()?;
        if !mounted.status.success() {
            let complaint = String::from_utf8_lossy(&mounted.stderr);
            bail!("{}", complaint.trim_end().trim_start_matches("twillfs: "));
        }
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if fuse::find_mount(&self.mountpoint).is_some()
            && let Err(error) = unmount::unmount(&self.mountpoint, true)
        {
            output::warn(format!("{error:#}"));
        }
    }
}
