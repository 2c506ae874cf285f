//! The daemon's end of the control socket: who may call, and a thread for each caller.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::message::{Identity, Reply, Request, Tell};
use super::rights::Right;
use super::transfer::TransferRequest;
use super::{address, wire};

/// For each right, so that those who may only watch cannot keep the owner out.
const MAX_CALLERS: usize = 64;
/// How long a caller who may only watch keeps a seat without asking or listening.
const WATCHER_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) trait Handler: Send + Sync + 'static {
    /// Must not wait for a disk.
    fn identity(&self) -> Identity;

    /// The group whose members may ask for the status.
    fn status_gid(&self) -> Option<u32> {
        None
    }

    fn handle(&self, request: Request, tell: Tell<'_>) -> anyhow::Result<Reply>;

    /// Takes the connection over. It is closed afterwards.
    fn transfer(&self, _: TransferRequest, _: &UnixStream) {}
}

pub(crate) struct Server {
    owner_uid: u32,
    handler: Arc<dyn Handler>,
    /// How many there are, by their right.
    callers: Mutex<[usize; 2]>,
    caller_left: Condvar,
}

impl Server {
    /// Serves the mount with this device number until the process ends.
    pub fn start(device: u64, handler: Arc<dyn Handler>) -> io::Result<Arc<Server>> {
        let owner_uid = rustix::process::geteuid().as_raw();
        let listener = address::listen(owner_uid, device)?;
        let server = Arc::new(Server {
            owner_uid,
            handler,
            callers: Mutex::default(),
            caller_left: Condvar::new(),
        });
        let acceptor = server.clone();
        let thread = thread::Builder::new().name("control".into());
        thread.spawn(move || acceptor.accept(&listener))?;
        Ok(server)
    }

    /// Gives callers time to collect their last answer.
    pub fn wait_for_callers(&self, longest: Duration) {
        let mut callers = self.callers.lock();
        let is_any = |counts: &mut [usize; 2]| counts[Right::Command as usize] > 0;
        self.caller_left.wait_while_for(&mut callers, is_any, longest);
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let Ok(stream) = stream else {
                // Out of descriptors or memory, which may pass.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            match self.admit(&stream) {
                Ok(seat) => {
                    let thread = thread::Builder::new().name("caller".into());
                    if let Err(error) = thread.spawn(move || seat.serve(&stream)) {
                        log::warn!("cannot serve a command: {error}");
                    }
                }
                // A new socket has room for this, so a caller that never reads holds nobody up.
                Err(reason) => drop(wire::send(&stream, &Reply::Refused(reason.into()))),
            }
        }
    }

    fn admit(self: &Arc<Self>, stream: &UnixStream) -> Result<Seat, &'static str> {
        let Some(right) = Right::of(stream, self.owner_uid, self.handler.status_gid()) else {
            return Err("only root and the user who mounted this pool may command it; try sudo");
        };
        let callers = &mut self.callers.lock()[right as usize];
        if *callers == MAX_CALLERS {
            return Err("the daemon is serving too many commands; try again when some have ended");
        }
        *callers += 1;
        Ok(Seat(self.clone(), right))
    }

    fn converse(&self, stream: &UnixStream, right: Right) -> io::Result<()> {
        if right == Right::Watch {
            stream.set_read_timeout(Some(WATCHER_PATIENCE))?;
            stream.set_write_timeout(Some(WATCHER_PATIENCE))?;
        }
        wire::send(stream, &Reply::Greeting(self.handler.identity()))?;
        let mut reader = BufReader::new(stream);
        loop {
            let request = match wire::receive(&mut reader, wire::MAX_REQUEST_BYTES) {
                Ok(request) if !right.allows(&request) => {
                    let reason = "the pool's status group may only run `twillfs status`; try sudo";
                    return wire::send(stream, &Reply::Refused(reason.into()));
                }
                Ok(Request::Transfer(request)) => {
                    // The caller sends no more before this, so `reader` has nothing of a stream.
                    wire::send(stream, &Reply::Done)?;
                    self.handler.transfer(request, stream);
                    return Ok(());
                }
                Ok(request) => request,
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    let reason = "the daemon does not know this request; if twillfs was upgraded, \
                                  unmount the pool and mount it again";
                    return wire::send(stream, &Reply::Refused(reason.into()));
                }
                Err(error) => return Err(error),
            };
            let mut tell = |part| Ok(wire::send(stream, &Reply::Part(part))?);
            let reply = self.handler.handle(request, &mut tell);
            wire::send(
                stream,
                &reply.unwrap_or_else(|error| Reply::Refused(format!("{error:#}"))),
            )?;
        }
    }
}

/// One of the `MAX_CALLERS` places, free again when dropped.
struct Seat(Arc<Server>, Right);

impl Seat {
    fn serve(self, stream: &UnixStream) {
        // An error means that the caller has left, so there is nobody to tell.
        let _ = self.0.converse(stream, self.1);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.callers.lock()[self.1 as usize] -= 1;
        self.0.caller_left.notify_all();
    }
}
