//! The transfers that are under way, so that closing can end them, and only one receives at a time.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::{Condvar, Mutex};
use rustix::net::{SendFlags, send};

use crate::control::transfer::{Answer, HEARTBEAT};
use crate::fs::transfer::Onlooker;

/// A cut connection can look open for hours, and must not keep the next one out for so long.
pub const SILENCE: Duration = Duration::from_secs(30);
/// For a receiver whose connection has just ended.
const TURN_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Sessions {
    state: Mutex<State>,
    one_left: Condvar,
    /// Its hashes are random for each mount.
    identity: RandomState,
}

#[derive(Default)]
struct State {
    peers: Vec<Arc<Peer>>,
    receiver: Option<Arc<Peer>>,
    is_closed: bool,
}

struct Peer {
    socket: UnixStream,
    awaited_since: Mutex<Option<Instant>>,
    is_ended: AtomicBool,
}

pub struct Session<'a> {
    sessions: &'a Sessions,
    peer: Arc<Peer>,
}

impl Peer {
    fn end(&self) {
        self.is_ended.store(true, Relaxed);
        // It fails only if the caller has left already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    fn wait_for<T>(&self, transfer: impl FnOnce(&UnixStream) -> T) -> T {
        *self.awaited_since.lock() = Some(Instant::now());
        let result = transfer(&self.socket);
        *self.awaited_since.lock() = None;
        result
    }
}

impl Sessions {
    pub(super) fn open(&self, socket: &UnixStream) -> Result<Session<'_>> {
        let mut state = self.state.lock();
        ensure!(!state.is_closed, "the pool was unmounted; mount it again");
        let (socket, awaited_since) = (socket.try_clone()?, Mutex::default());
        let peer = Arc::new(Peer { socket, awaited_since, is_ended: false.into() });
        state.peers.push(peer.clone());
        Ok(Session { sessions: self, peer })
    }

    pub(super) fn mount_id(&self) -> u64 {
        self.identity.hash_one(())
    }

    /// Hangs up on all, and waits for them to stop. A snapshot that is landing is finished first.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.peers.iter().for_each(|peer| peer.end());
        self.one_left.wait_while(&mut state, |state| !state.peers.is_empty());
    }
}

impl Session<'_> {
    /// Tells the peer that this end is at work, unless it is only waiting for that peer: then a link
    /// that is dead in one direction must show. It never waits.
    pub fn beat(&self) {
        if self.peer.awaited_since.lock().is_none_or(|since| since.elapsed() < HEARTBEAT) {
            let mut line = Vec::new();
            Answer::Busy.write(&mut line).expect("a Vec takes any bytes");
            // One that finds no room is not missed.
            let _ = send(&self.peer.socket, &line, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        }
    }

    /// Ends any other receiver that has waited `silence` for its peer; with None, whatever it does.
    pub fn become_receiver(&self, silence: Option<Duration>) -> Result<()> {
        let (mut state, deadline) = (self.sessions.state.lock(), Instant::now() + TURN_WAIT);
        while let Some(other) = state.receiver.clone().filter(|at| !Arc::ptr_eq(at, &self.peer)) {
            let waited = other.awaited_since.lock().map(|since| since.elapsed());
            if waited >= silence {
                other.end();
                self.sessions.one_left.wait(&mut state);
                continue;
            }
            ensure!(
                !self.sessions.one_left.wait_until(&mut state, deadline).timed_out(),
                "this pool is receiving from elsewhere; that gives way once its sender has been \
                 silent for {} s, and `twillfs receive --abort` ends it",
                SILENCE.as_secs()
            );
        }
        state.receiver = Some(self.peer.clone());
        Ok(())
    }
}

impl Onlooker for Session<'_> {
    fn has_left(&self) -> bool {
        self.peer.is_ended.load(Relaxed)
    }
}

impl Read for &Session<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.peer.wait_for(|mut socket| socket.read(buffer))
    }
}

impl Write for &Session<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.peer.wait_for(|mut socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let mut state = self.sessions.state.lock();
        state.peers.retain(|peer| !Arc::ptr_eq(peer, &self.peer));
        state.receiver.take_if(|peer| Arc::ptr_eq(peer, &self.peer));
        self.sessions.one_left.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receiver_is_not_busy_while_it_waits_for_its_peer() {
        let (sessions, (socket, mut sender)) = (Sessions::default(), UnixStream::pair().unwrap());
        let session = sessions.open(&socket).unwrap();
        session.beat();
        *session.peer.awaited_since.lock() = Some(Instant::now() - HEARTBEAT);
        session.beat();
        session.peer.end();
        assert_eq!(io::read_to_string(&mut sender).unwrap(), "\"busy\"\n");
    }

    #[test]
    fn only_a_receiver_that_waits_for_a_silent_peer_gives_way() {
        let sessions = Sessions::default();
        let [(first, _sender), (second, _other)] = [(); 2].map(|()| UnixStream::pair().unwrap());
        let (old, new) = (sessions.open(&first).unwrap(), sessions.open(&second).unwrap());
        old.become_receiver(Some(SILENCE)).unwrap();
        assert!(new.become_receiver(Some(Duration::ZERO)).is_err() && !old.has_left());
        let peer = old.peer.clone();
        std::thread::scope(|scope| {
            scope.spawn(move || assert_eq!((&old).read(&mut [0]).unwrap(), 0));
            while peer.awaited_since.lock().is_none() {
                std::thread::yield_now();
            }
            new.become_receiver(Some(Duration::ZERO)).unwrap();
        });
    }
}
