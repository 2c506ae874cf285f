//! Runs programs and waits for what they do.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env("LC_ALL", "C").env_remove("RUST_LOG");
    command
}

/// `twillfs` with these space-separated words as its first arguments.
pub fn twillfs(words: &str) -> Command {
    let mut command = command(env!("CARGO_BIN_EXE_twillfs"));
    command.args(words.split_whitespace());
    command
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts that `text` is in either output.
    #[track_caller]
    pub fn says(self, text: &str) -> Finished {
        let found = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(found, "no {text:?} in:\n{}{}", self.stdout, self.stderr);
        self
    }
}

pub trait Run {
    fn finish(&mut self) -> Finished;

    #[track_caller]
    fn exits(&mut self, code: i32) -> Finished;

    #[track_caller]
    fn succeeds(&mut self) -> Finished {
        self.exits(0)
    }

    /// Asserts exit code 3 and a single line of complaint that holds `cause`.
    #[track_caller]
    fn is_refused(&mut self, cause: &str) -> Finished {
        let finished = self.exits(3).says(cause);
        assert_eq!(finished.stderr.lines().count(), 1, "{finished:?}");
        finished
    }
}

impl Run for Command {
    fn finish(&mut self) -> Finished {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        Finished {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    fn exits(&mut self, code: i32) -> Finished {
        let finished = self.finish();
        let Finished { stdout, stderr, .. } = &finished;
        assert_eq!(finished.code, Some(code), "{self:?}\n{stdout}{stderr}");
        finished
    }
}

/// Waits up to a minute for `condition`.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Goes by the mount table, so it works on a dead or hung mount. `path` is absolute.
pub fn is_mountpoint(path: &Path) -> bool {
    let mut findmnt = command("findmnt");
    findmnt.args(["--nocanonicalize", "--mountpoint"]).arg(path);
    findmnt.finish().code == Some(0)
}

pub fn drop_caches() {
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}
