//! The connection to a command that may run on another machine. Nothing waits on it for ever.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::control::transfer::Answer;
use crate::disk::Stopwatch;
use crate::text::plain;

const READ_BYTES: usize = 256 << 10;
/// What the far end says while it is written to waits in memory, up to this.
const MOST_UNREAD_BYTES: usize = 16 << 20;
const MOST_COMPLAINT_BYTES: usize = 4 << 10;
/// A person at a terminal may be typing a password.
const LOGIN_PATIENCE: Duration = Duration::from_secs(600);
const EXIT_POLL: Duration = Duration::from_millis(1);

pub struct Link {
    /// None once it is closed.
    input: Option<File>,
    output: Option<File>,
    errors: Option<File>,
    child: Option<Child>,
    unread: VecDeque<u8>,
    /// The end of what it wrote to standard error, and how much of that was passed on.
    complaints: (Vec<u8>, usize),
    /// How long it may neither take nor give a byte.
    pub patience: Duration,
    has_answered: bool,
    has_timed_out: bool,
}

fn unblocked(end: impl Into<OwnedFd>) -> io::Result<File> {
    let file = File::from(end.into());
    rustix::io::ioctl_fionbio(&file, true)?;
    Ok(file)
}

impl Link {
    pub fn start(mut command: Command, patience: Duration) -> Result<Link> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot start the other end")?;
        let piped = "it is piped";
        let (input, output) = (child.stdin.take().expect(piped), child.stdout.take().expect(piped));
        let mut link = Link::over(input, output, patience)?;
        link.errors = Some(unblocked(child.stderr.take().expect(piped))?);
        link.child = Some(child);
        Ok(link)
    }

    pub fn over(
        input: impl Into<OwnedFd>,
        output: impl Into<OwnedFd>,
        patience: Duration,
    ) -> Result<Link> {
        Ok(Link {
            input: Some(unblocked(input)?),
            output: Some(unblocked(output)?),
            errors: None,
            child: None,
            unread: VecDeque::new(),
            complaints: Default::default(),
            patience,
            has_answered: false,
            has_timed_out: false,
        })
    }

    /// The next answer that says something. A refusal is an error, and so is the link's end.
    pub fn answer(&mut self) -> Result<Answer> {
        loop {
            match Answer::read(self) {
                Ok(Answer::Failed(reason)) => return Err(anyhow!(reason)),
                Ok(Answer::Busy) => self.has_answered = true,
                Ok(answer) => {
                    self.has_answered = true;
                    return Ok(answer);
                }
                Err(error) => return Err(self.explain(&error)),
            }
        }
    }

    /// Why reading failed, and what to do.
    pub fn explain(&mut self, error: &io::Error) -> Error {
        if error.kind() == ErrorKind::InvalidData {
            return anyhow!("the answer is not from twillfs; the login there must print nothing");
        }
        let goes_on = "the same command goes on where this one stopped";
        if self.has_timed_out {
            let waited = humantime::format_duration(self.patience_now());
            return anyhow!("the link is dead: nothing has passed for {waited}; {goes_on}");
        }
        let status = self.close();
        let said = String::from_utf8_lossy(&self.complaints.0);
        match status.filter(|_| !self.has_answered).and_then(|it| diagnose(it.code()?, &said)) {
            Some(cause) => anyhow!(cause),
            None => {
                let how = status.map(|status| format!(" ({status})")).unwrap_or_default();
                anyhow!("the connection has ended{how}; {goes_on}")
            }
        }
    }

    /// For when nothing that it may still say matters.
    pub fn hang_up(&mut self) {
        self.output = None;
    }

    /// Ends its input, which lets a receiver save what has come, and waits for it to end.
    pub fn close(&mut self) -> Option<ExitStatus> {
        // A socket has other descriptors. On a pipe this fails, and dropping it is enough.
        self.input.take().map(|input| rustix::net::shutdown(input, rustix::net::Shutdown::Write));
        let started = Stopwatch::start();
        let is_in_time = |link: &Link| !link.has_timed_out && started.elapsed() < link.patience;
        // Its output may outlive it, in a process that it has left behind.
        while is_in_time(self) && self.is_running() && self.take_output().is_ok() {
            self.unread.clear();
            self.pass_on_complaints(false);
            std::thread::sleep(EXIT_POLL);
        }
        self.output = None;
        let mut child = self.child.take()?;
        // That does nothing to one that has ended.
        let _ = child.kill();
        self.pass_on_complaints(true);
        child.wait().ok()
    }

    fn is_running(&mut self) -> bool {
        match &mut self.child {
            Some(child) => matches!(child.try_wait(), Ok(None)),
            None => self.output.is_some(),
        }
    }

    fn patience_now(&self) -> Duration {
        let may_prompt = !self.has_answered && io::stdin().is_terminal();
        if may_prompt { self.patience.max(LOGIN_PATIENCE) } else { self.patience }
    }

    /// Waits until it has said something or ended, or with `to_write` can take a byte.
    fn wait(&mut self, to_write: bool) -> io::Result<()> {
        let started = Stopwatch::start();
        while !self.has_timed_out {
            let has_room = self.unread.len() < MOST_UNREAD_BYTES;
            let ends = [
                (self.input.as_ref().filter(|_| to_write), PollFlags::OUT),
                (self.output.as_ref().filter(|_| has_room), PollFlags::IN),
                (self.errors.as_ref(), PollFlags::IN),
            ];
            let open = ends
                .iter()
                .filter_map(|(end, flags)| Some(PollFd::from_borrowed_fd((*end)?.as_fd(), *flags)));
            let mut polled = Vec::from_iter(open);
            match poll(&mut polled, Some(&Timespec { tv_sec: 0, tv_nsec: 100_000_000 })) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            let can_write = to_write && !polled[0].revents().is_empty();
            self.pass_on_complaints(false);
            if (has_room && self.take_output()?) || can_write {
                return Ok(());
            }
            self.has_timed_out = started.elapsed() > self.patience_now();
        }
        Err(ErrorKind::TimedOut.into())
    }

    /// Whether there was any, or its end.
    fn take_output(&mut self) -> io::Result<bool> {
        let Some(output) = &mut self.output else { return Ok(false) };
        let before = self.unread.len();
        match io::copy(&mut output.take(READ_BYTES as u64), &mut self.unread) {
            Ok(0) => self.output = None,
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Ok(self.unread.len() > before);
            }
            Err(error) if error.kind() == ErrorKind::ConnectionReset => self.output = None,
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Shows what it wrote to standard error, as plain text and in whole lines unless it `is_last`.
    fn pass_on_complaints(&mut self, is_last: bool) {
        let (said, shown) = &mut self.complaints;
        if let Some(errors) = &mut self.errors
            && matches!(errors.take(READ_BYTES as u64).read_to_end(said), Ok(0))
        {
            self.errors = None;
        }
        let is_all = is_last || said.len() - *shown > MOST_COMPLAINT_BYTES;
        for line in said[*shown..].split_inclusive(|&byte| byte == b'\n') {
            if is_all || line.ends_with(b"\n") {
                *shown += line.len();
                // There is nowhere else to say it.
                let _ = writeln!(
                    io::stderr(),
                    "{}",
                    plain(&*String::from_utf8_lossy(line.trim_ascii_end()))
                );
            }
        }
        let old = shown.saturating_sub(MOST_COMPLAINT_BYTES);
        said.drain(..old);
        *shown -= old;
    }
}

/// Why a command ended before its first answer, from the exit codes of ssh and of shells.
fn diagnose(code: i32, said: &str) -> Option<&'static str> {
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| said.contains(phrase));
    Some(match code {
        255 if says(&["Permission denied", "authentication failures"]) => {
            "ssh refused the key; check the user, the key and authorized_keys there"
        }
        255 if says(&["Host key verification failed"]) => {
            "ssh does not trust that host's key; check it, and known_hosts here"
        }
        255 => "ssh could not connect; check the host, the port and the network",
        126 | 127 if said.lines().any(|line| line.starts_with("rsh:")) => {
            "ssh, or the command of --rsh, cannot be run on this machine"
        }
        126 | 127 => "twillfs is not installed there, or is not on the PATH of that login",
        3 if says(&["no pool is mounted"]) => "no pool is mounted there",
        3 if says(&["<NAME>"]) => {
            "the twillfs there is too old to be pulled from; upgrade it, or push from there"
        }
        _ => return None,
    })
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.input.as_mut().ok_or(ErrorKind::BrokenPipe)?.write(bytes) {
                // Whatever still holds the pipe, nobody is left to answer.
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.output.is_none() => {
                    return Err(ErrorKind::BrokenPipe.into());
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.wait(true)?,
                written => return written,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl BufRead for Link {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty() && self.output.is_some() {
            self.wait(false)?;
        }
        self.unread.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        self.unread.consume(bytes);
    }
}

impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.unread.read(buffer)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Why a link to this script fails, once it has been given more than a pipe holds.
    fn failure_of(script: &str) -> String {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script, "rsh"]);
        let patience = Duration::from_millis(if script.contains("sleep") { 300 } else { 60_000 });
        let mut link = Link::start(command, patience).unwrap();
        assert!(link.write_all(&vec![0; 1 << 20]).is_err());
        link.answer().err().unwrap().to_string()
    }

    #[test]
    fn a_far_end_that_says_it_is_busy_is_waited_for() {
        let mut command = Command::new("/bin/sh");
        command.args([
            "-c",
            r#"for _ in $(seq 15); do echo '"busy"'; sleep 0.1; done; echo '"done"'"#,
        ]);
        let mut link = Link::start(command, Duration::from_secs(1)).unwrap();
        assert!(matches!(link.answer(), Ok(Answer::Done)));
    }

    #[test]
    fn each_way_to_fail_has_its_own_message() {
        let cases = [
            ("echo 'me@far: Permission denied (publickey).' >&2; exit 255", "refused the key"),
            ("echo 'Host key verification failed.' >&2; exit 255", "does not trust"),
            ("exit 255", "could not connect"),
            ("/absent/ssh", "cannot be run on this machine"),
            ("sh -c /absent/twillfs", "not installed there"),
            ("printf 'twillfs: no pool is mounted at x' >&2; exit 3", "no pool is mounted there"),
            ("echo '\"busy\"'; exit 255", "the connection has ended (exit status: 255)"),
            ("echo '\"busy\"'; exec sleep 60", "the link is dead"),
        ];
        for (script, words) in cases {
            let message = failure_of(script);
            assert!(message.contains(words), "{script}: {message}");
        }
    }
}
