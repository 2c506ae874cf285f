//! Takes the process into the background, while the command waits to hear that the mount is usable.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

use rustix::process::{self, Pid, WaitOptions};

pub(crate) enum Forked {
    /// In the child, which is to become the daemon.
    Child(Parent),
    /// In the parent: the daemon is serving.
    Ready,
    /// In the parent: the daemon ended first, with this exit code unless it was killed.
    Ended(Option<u8>),
}

/// The command that waits for the daemon to be ready. Until then they share a terminal.
pub(crate) struct Parent(PipeWriter);

/// Must be called before any thread is started.
pub(crate) fn fork() -> io::Result<Forked> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock in mid-use.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(io::Error::last_os_error());
    }
    let Some(child) = Pid::from_raw(pid) else {
        drop(reader);
        close_inherited(&writer);
        return Ok(Forked::Child(Parent(writer)));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Ready);
    }
    let ended = process::waitpid(Some(child), WaitOptions::empty())?;
    let code = ended.and_then(|(_, status)| status.exit_status());
    Ok(Forked::Ended(code.map(|code| code as u8)))
}

/// The daemon would otherwise keep a calling script's locks and pipes for as long as it lives.
fn close_inherited(keep: &PipeWriter) {
    // Linux before 5.9 has no `close_range`.
    let listing = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> =
        listing.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&fd| fd > 2 && fd != keep.as_raw_fd()) {
        // SAFETY: nothing in this program owns a descriptor yet, other than `keep`.
        unsafe { libc::close(descriptor) };
    }
}

impl Parent {
    /// Leaves the terminal, and lets the command return.
    pub(super) fn release(mut self) -> io::Result<()> {
        process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        // If the command was killed meanwhile, the mount is still good.
        let _ = self.0.write_all(&[1]);
        Ok(())
    }
}
