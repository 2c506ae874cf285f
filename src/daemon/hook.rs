//! Runs the `on-event` program: one event at a time, in order, on a thread that nothing waits for.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::standing::Standing;
use crate::disk::Stopwatch;
use crate::events::Event;
use crate::pool::Pool;
use crate::text::plain;

const BEAT: Duration = Duration::from_millis(100);
/// A program that hangs must not keep later events from being told.
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub struct Hook {
    pub program: OsString,
    pub mountpoint: PathBuf,
    pub pool: Arc<Pool>,
    pub standing: Standing,
}

pub struct RunningHook {
    stop: mpsc::Sender<()>,
    ended: mpsc::Receiver<()>,
}

impl Hook {
    pub fn start(self) -> io::Result<RunningHook> {
        let ((stop, stopped), (end, ended)) = (mpsc::channel(), mpsc::channel());
        thread::Builder::new().name("on-event".into()).spawn(move || {
            loop {
                let last = stopped.recv_timeout(BEAT) == Err(RecvTimeoutError::Disconnected);
                self.pool.take_events().iter().for_each(|event| self.tell(event));
                if last {
                    return drop(end);
                }
            }
        })?;
        Ok(RunningHook { stop, ended })
    }

    fn tell(&self, event: &Event) {
        let failure = match self.run(event) {
            Ok(status) if status.success() => return,
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        let (program, kind) = (plain(&self.program), event.kind.name());
        log::warn!("the on-event program {program} failed for {kind}: {failure}");
    }

    fn run(&self, event: &Event) -> io::Result<ExitStatus> {
        let status = self.pool.status();
        let mut child = self
            .standing
            .give_to(&mut Command::new(&self.program))
            .env("TWILLFS_EVENT", event.kind.name())
            .env("TWILLFS_MESSAGE", &event.message)
            .env("TWILLFS_DISK", event.disk.clone().unwrap_or_default())
            .env("TWILLFS_MOUNTPOINT", &self.mountpoint)
            .env("TWILLFS_POOL", &status.pool)
            .env("TWILLFS_STATE", status.state.name())
            .env("TWILLFS_CAN_LOSE", status.can_lose.to_string())
            .stdin(Stdio::null())
            .spawn()?;
        let started = Stopwatch::start();
        while child.try_wait()?.is_none() {
            if started.elapsed() > TIME_LIMIT {
                child.kill()?;
            }
            thread::sleep(BEAT / 5);
        }
        child.wait()
    }
}

impl RunningHook {
    /// Gives the last events up to `longest` to be told.
    pub fn finish(self, longest: Duration) {
        drop(self.stop);
        let _ = self.ended.recv_timeout(longest);
    }
}
