//! Has a process of its own make the calls that wait for the daemon.
//!
//! An invalidation sleeps, past any signal, until requests are answered. A thread of the daemon that
//! was killed in one would keep the connection open with nobody to answer, and so never end.

mod process;

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{major, minor};
use rustix::io::retry_on_intr;
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketFlags,
    SocketType,
};

pub use self::process::run_as_invalidator;
use crate::disk::Stopwatch;
use crate::fuse::connection::{Connection, Notification};

/// What the process gets in place of the program's name, which `pkill twillfs` would match.
const PROGRAM_NAME: &str = "fuse-invalidator";
const BEAT: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };
/// A process that takes longer to start a thread is taken for dead.
const GREETING_WAIT: Duration = Duration::from_secs(10);
const TRIES: usize = 3;
/// Room for the longest path.
const MOST_ORDER_BYTES: usize = 8192;

pub enum Order {
    Notify(Notification),
    /// Looks a path up, for what that leaves in the cache.
    Stat(PathBuf),
}

impl Order {
    fn encode(&self) -> Vec<u8> {
        match self {
            Order::Notify(Notification(bytes)) => [b"N", &bytes[..]].concat(),
            Order::Stat(path) => [b"S", path.as_os_str().as_bytes()].concat(),
        }
    }

    fn decode(bytes: &[u8]) -> Option<Order> {
        match bytes.split_first()? {
            (b'N', rest) => Some(Order::Notify(Notification(rest.to_vec()))),
            (_, rest) => Some(Order::Stat(OsStr::from_bytes(rest).into())),
        }
    }
}

pub struct Invalidator {
    connection: Arc<Connection>,
    name: OnceLock<String>,
    process: Mutex<Option<Process>>,
    idle: Mutex<Vec<Worker>>,
}

struct Process {
    child: Option<Child>,
    /// Takes the socket of each new worker. The process knows by its end that the daemon has gone.
    control: OwnedFd,
}

/// A thread that does one order at a time.
struct Worker {
    socket: OwnedFd,
    thread: u32,
}

impl Invalidator {
    pub fn new(connection: Arc<Connection>) -> Invalidator {
        Invalidator {
            connection,
            name: OnceLock::new(),
            process: Mutex::default(),
            idle: Mutex::default(),
        }
    }

    /// Starts the process now, since memory may be short when it is needed.
    pub fn start(&self, device: u64) {
        self.name.get_or_init(|| process_name(device));
        self.idle.lock().extend(self.new_worker().ok());
    }

    /// Returns when the order is done, or when `gives_up` on the thread that does it, which is
    /// asked every millisecond. That thread then goes on alone.
    pub fn run(&self, order: &Order, mut gives_up: impl FnMut(u32) -> bool) {
        let mut attempt = || -> io::Result<()> {
            let idle = self.idle.lock().pop();
            let worker = idle.map_or_else(|| self.new_worker(), Ok)?;
            retry_on_intr(|| net::send(&worker.socket, &order.encode(), SendFlags::NOSIGNAL))?;
            match receive(&worker.socket, || gives_up(worker.thread))? {
                None => return Ok(()),
                Some(0) => {}
                Some(errno) => warn(&io::Error::from_raw_os_error(errno as i32)),
            }
            self.idle.lock().push(worker);
            Ok(())
        };
        for tries in 1..=TRIES {
            match attempt() {
                Ok(()) => return,
                Err(error) if tries == TRIES => warn(&error),
                // The process was killed, with all its workers.
                Err(_) => self.idle.lock().clear(),
            }
        }
    }

    fn new_worker(&self) -> io::Result<Worker> {
        let mut process = self.process.lock();
        if let Some(Ok(worker)) = process.as_ref().map(Process::new_worker) {
            return Ok(worker);
        }
        *process = None;
        let name = self.name.get().ok_or(io::ErrorKind::NotConnected)?;
        let started = Process::start(&self.connection, name);
        started.and_then(|new| process.insert(new).new_worker()).or_else(|error| {
            log::warn!(
                "cannot start {PROGRAM_NAME} ({error}), so a killed daemon may hang the mount"
            );
            let ((own, other), device) = (socket_pair()?, self.connection.duplicate()?);
            let serve = move || process::serve(&other, &device);
            thread::Builder::new().name("invalidator".into()).spawn(serve)?;
            Worker::greet(own)
        })
    }
}

impl Process {
    fn start(connection: &Connection, name: &str) -> io::Result<Process> {
        let (control, other) = socket_pair()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0(PROGRAM_NAME).arg(name).process_group(0).stderr(Stdio::null());
        let child = command.stdin(other).stdout(connection.open_another()?).spawn()?;
        Ok(Process { child: Some(child), control })
    }

    fn new_worker(&self) -> io::Result<Worker> {
        let (own, other) = socket_pair()?;
        {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let (rights, mut extra) = ([other.as_fd()], SendAncillaryBuffer::new(&mut space));
            extra.push(SendAncillaryMessage::ScmRights(&rights));
            net::sendmsg(&self.control, &[IoSlice::new(&[0])], &mut extra, SendFlags::NOSIGNAL)?;
        }
        drop(other);
        Worker::greet(own)
    }
}

impl Drop for Process {
    /// It must not take the end of `control` for the daemon's.
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            // It may be waiting for an answer from this very thread.
            let _ = thread::Builder::new().name("reaper".into()).spawn(move || child.wait());
        }
    }
}

impl Worker {
    fn greet(socket: OwnedFd) -> io::Result<Worker> {
        let started = Stopwatch::start();
        let thread = receive(&socket, || started.elapsed() > GREETING_WAIT)?;
        Ok(Worker { socket, thread: thread.ok_or(io::ErrorKind::TimedOut)? })
    }
}

/// A worker's number: first that of its thread, and then an errno for each order.
fn receive(socket: &OwnedFd, mut gives_up: impl FnMut() -> bool) -> io::Result<Option<u32>> {
    while retry_on_intr(|| poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&BEAT)))? == 0 {
        if gives_up() {
            return Ok(None);
        }
    }
    let mut number = [0; size_of::<u32>()];
    match retry_on_intr(|| rustix::io::read(socket, &mut number))? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(Some(u32::from_ne_bytes(number))),
    }
}

fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    Ok(net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

fn warn(error: &io::Error) {
    log::warn!("the kernel may show old files until the pool is mounted again: {error}");
}

/// Fits the 15 bytes that the kernel keeps.
fn process_name(device: u64) -> String {
    format!("inval-{}:{}", major(device), minor(device))
}

/// Whether a mount's invalidator was killed and cannot end, as when the daemon was killed with it.
pub fn has_half_dead_invalidator(device: u64) -> bool {
    let marker = format!(" ({}) Z ", process_name(device));
    let is_half_dead = |process: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(process.path().join("stat")).unwrap_or_default();
        let tasks = || std::fs::read_dir(process.path().join("task")).map_or(0, Iterator::count);
        stat.contains(&marker) && tasks() > 1
    };
    std::fs::read_dir("/proc").into_iter().flatten().flatten().any(is_half_dead)
}
