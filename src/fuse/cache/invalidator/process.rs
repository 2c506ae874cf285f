//! The invalidator's own process. It has a descriptor of its own for the connection, so the kernel
//! fails the requests that a dead daemon had read. It fails the rest itself, and so gets free.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{MOST_ORDER_BYTES, Order, PROGRAM_NAME};
use crate::fuse::connection;

/// None unless the daemon has started the program for this.
pub fn run_as_invalidator() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    arguments.next().filter(|program| program == PROGRAM_NAME)?;
    let name = CString::new(arguments.next()?.into_encoded_bytes()).ok()?;
    Some(if run(&name).is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run(name: &CString) -> io::Result<()> {
    rustix::thread::set_name(name)?;
    // systemd sends these to what is left of a service.
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    // As for the daemon: at its death the connection must close before the namespace's mounts go,
    // which takes the higher descriptor.
    let _namespace = File::open("/proc/self/ns/mnt");
    let device = Arc::new(io::stdout().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdout(io::stderr())?;
    thread::scope(|scope| {
        while let Some(socket) = next_socket()? {
            let device = &device;
            thread::Builder::new().spawn_scoped(scope, move || serve(&socket, device))?;
        }
        let device = device.clone();
        thread::Builder::new().spawn(move || connection::fail_all_requests(&device)).map(drop)
    })
}

/// None once the daemon has gone.
fn next_socket() -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut extra = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        net::recvmsg(io::stdin(), &mut [IoSliceMut::new(&mut [0])], &mut extra, RecvFlags::empty())
    })?;
    match extra.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(mut rights)) => Ok(rights.next()),
        _ if received.bytes == 0 => Ok(None),
        _ => Err(Errno::MFILE.into()),
    }
}

/// Does the orders that come, until the socket closes.
pub fn serve(socket: &OwnedFd, device: &OwnedFd) -> Option<()> {
    let (mut number, mut order) = (rustix::thread::gettid().as_raw_pid(), [0; MOST_ORDER_BYTES]);
    loop {
        retry_on_intr(|| net::send(socket, &number.to_ne_bytes(), SendFlags::NOSIGNAL)).ok()?;
        let length = retry_on_intr(|| rustix::io::read(socket, &mut order)).ok()?;
        let done = match Order::decode(&order[..length])? {
            Order::Notify(notification) => notification.send(device),
            Order::Stat(path) => rustix::fs::lstat(&path).map(drop),
        };
        number = done.err().filter(|errno| *errno != Errno::NOENT).map_or(0, Errno::raw_os_error);
    }
}
