//! Runs a test again in namespaces of its own, so that the kernel cleans up however it ends.

use std::env;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Run, command};

const INSIDE: &str = "TWILLFS_TEST_SANDBOX";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/sandbox");
const TIMED_OUT: i32 = 124;
/// Only ends a hang. A slow machine with cold caches takes over a minute for the longest test.
const LIMIT_SECONDS: u64 = 300;

/// Runs `body` as root in an empty working directory, with a time limit.
pub fn sandboxed(body: impl FnOnce()) {
    if let Some(scratch) = env::var_os(INSIDE) {
        env::set_current_dir(&scratch).unwrap();
        // Keeps the daemons under test out of the machine's log.
        if Path::new("/dev/log").exists() {
            command("mount").args(["--bind", "/dev/null", "/dev/log"]).succeeds();
        }
        body();
        std::fs::write(Path::new(&scratch).join("passed"), "").unwrap();
        return;
    }
    if let Some(lack) = lack() {
        return skip(lack);
    }
    let scratch = tempfile::Builder::new()
        .prefix("twillfs-test-")
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap();
    // A file, not a pipe: a process that outlived the test would hold a pipe open.
    let log = tempfile::NamedTempFile::new().unwrap();
    let status = Command::new("unshare")
        .args(["--net", SCRIPT])
        .arg((LIMIT_SECONDS * effort()).to_string())
        .arg(env::current_exe().unwrap())
        .args(["--exact", &test_name(), "--include-ignored", "--nocapture"])
        .env(INSIDE, scratch.path().canonicalize().unwrap())
        .stdin(Stdio::null())
        .stdout(log.as_file().try_clone().unwrap())
        .stderr(log.as_file().try_clone().unwrap())
        .status()
        .unwrap();
    let printed = std::fs::read(log.path()).unwrap();
    let printed = String::from_utf8_lossy(&printed);
    print!("{printed}");
    for line in printed.lines().filter(|line| line.contains("SKIPPED")) {
        announce(line);
    }
    assert_ne!(status.code(), Some(TIMED_OUT), "the test ran out of time");
    assert!(status.success(), "the test failed in its sandbox");
    assert!(scratch.path().join("passed").exists(), "the test did not run");
}

/// Says that the test cannot run here, or fails it under `CI=true`.
pub fn skip(lack: &str) {
    let name = test_name();
    assert!(env::var("CI").as_deref() != Ok("true"), "{name} needs {lack}");
    announce(&format!("SKIPPED {name}: it needs {lack}"));
}

/// Straight to the descriptor, which the test runner does not capture.
fn announce(line: &str) {
    io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}

/// `TWILLFS_EFFORT` multiplies sizes, rounds and time limits.
pub fn effort() -> u64 {
    env::var("TWILLFS_EFFORT").map_or(1, |text| text.parse().unwrap())
}

/// Goes by `uname`, as the daemon does, so `setarch --uname-2.6` makes any kernel old.
pub fn kernel_is_at_least(version: [u32; 3]) -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let numbers = release.split(|c: char| !c.is_ascii_digit()).take(3);
    numbers.map(|number| number.parse().unwrap_or(0)).ge(version)
}

fn test_name() -> String {
    std::thread::current().name().unwrap().to_owned()
}

fn lack() -> Option<&'static str> {
    if !rustix::process::geteuid().is_root() {
        return Some("root");
    }
    if std::fs::File::open("/dev/fuse").is_err() {
        return Some("FUSE");
    }
    let probe = Command::new("unshare").args(["--mount", "--net", "true"]).output();
    (!probe.is_ok_and(|output| output.status.success())).then_some("namespaces")
}
