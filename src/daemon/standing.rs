//! The daemon's standing with the kernel when memory is short. Everybody who writes to the pool
//! depends on it, so it must neither wait for their pages nor be killed in their place.

use std::ffi::CStr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::process::{configure_io_flusher_behavior, is_io_flusher};

const OOM_SCORE: &CStr = c"/proc/self/oom_score_adj";
/// The best first: lower than 0 takes CAP_SYS_RESOURCE. At -1000, a leak would take the machine down.
const WANTED_OOM_SCORES: [i32; 2] = [-900, 0];

/// How the process stood when it was started.
#[derive(Clone, Copy)]
pub struct Standing {
    is_io_flusher: bool,
    oom_score: i32,
}

impl Standing {
    /// Takes what the process is allowed. Only threads that start later get all of it.
    pub fn raise() -> Standing {
        let text = std::fs::read_to_string(&*OOM_SCORE.to_string_lossy()).unwrap_or_default();
        let before = Standing {
            is_io_flusher: is_io_flusher().unwrap_or(false),
            oom_score: text.trim().parse().unwrap_or(0),
        };
        let _ = configure_io_flusher_behavior(true);
        for score in WANTED_OOM_SCORES.into_iter().filter(|score| *score < before.oom_score) {
            if set_oom_score(&score.to_string()).is_ok() {
                break;
            }
        }
        before
    }

    /// Makes `command` run with this standing, where it would inherit the daemon's.
    pub fn give_to(self, command: &mut Command) -> &mut Command {
        let oom_score = self.oom_score.to_string();
        // What fails here was not allowed in `raise` either.
        let restore = move || {
            let _ = configure_io_flusher_behavior(self.is_io_flusher);
            let _ = set_oom_score(&oom_score);
            Ok(())
        };
        // SAFETY: `restore` makes only system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(restore) }
    }
}

fn set_oom_score(score: &str) -> rustix::io::Result<()> {
    let file = rustix::fs::open(OOM_SCORE, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::write(file, score.as_bytes()).map(drop)
}
