//! A source's side of a connection: one stream, its length, or some blocks.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;

use anyhow::Result;
use twox_hash::XxHash3_64;

use super::sessions::Session;
use super::snapshot_with;
use crate::codec;
use crate::control::transfer::{Answer, Blocks, Sending, widen, write_piece};
use crate::error::Error as PoolError;
use crate::fs::transfer::{Failure, Order};
use crate::fs::{Error, Filesystem};
use crate::volume::Version;

/// Frames that wait for the socket while the next is read.
const FRAMES_AHEAD: usize = 2;

/// With a bookmark that makes no sense here, the stream starts over.
fn order(Sending { snapshot, base, bookmark, .. }: &Sending) -> Order {
    let bookmark = bookmark.as_ref().and_then(|bytes| codec::decode(bytes).ok());
    Order { snapshot: *snapshot, base: *base, bookmark }
}

/// For a caller that goes on after damage.
fn unreadable(failure: Failure) -> Result<Answer> {
    let file = match failure {
        Failure::Unreadable { file, .. } => Some(file),
        Failure::Pool(Error::Pool(PoolError::Damaged(_))) => None,
        other => return Err(other.into()),
    };
    Ok(Answer::Unreadable { reason: failure.to_string(), file })
}

pub(super) fn measure(
    filesystem: &Filesystem,
    sending: Sending,
    session: &Session<'_>,
) -> Result<Answer> {
    match filesystem.measure_stream(&order(&sending), session) {
        Err(failure) if sending.suspects.is_some() => unreadable(failure),
        measured => Ok(Answer::Bytes(measured?)),
    }
}

pub(super) fn send(
    filesystem: &Filesystem,
    sending: Sending,
    session: &Session<'_>,
    socket: &UnixStream,
) -> Result<Answer> {
    let (order, suspects) = (order(&sending), sending.suspects.as_deref());
    let tried = filesystem.try_sending(&order, suspects.unwrap_or_default(), session);
    match tried.and_then(|()| write_stream(filesystem, &order, socket)) {
        Err(failure) if suspects.is_some() => unreadable(failure),
        sent => Ok(sent.map(|()| Answer::Done)?),
    }
}

pub(super) fn read(
    filesystem: &Filesystem,
    blocks: &Blocks,
    socket: &UnixStream,
) -> Result<Answer> {
    let version =
        Version { file: blocks.file, snapshot: snapshot_with(filesystem, &blocks.snapshot)? };
    match filesystem.read_for_refill(version, blocks.first, blocks.count) {
        Ok(bytes) => {
            Ok(write_piece(socket, &bytes)
                .map(|()| Answer::Checksum(XxHash3_64::oneshot(&bytes)))?)
        }
        Err(failure) => unreadable(failure),
    }
}

fn write_stream(
    filesystem: &Filesystem,
    order: &Order,
    socket: &UnixStream,
) -> Result<(), Failure> {
    widen(socket);
    let (queue, frames) = mpsc::sync_channel::<(Vec<u8>, usize)>(FRAMES_AHEAD);
    let (recycle, spares) = mpsc::channel();
    thread::scope(|scope| {
        thread::Builder::new().name("send".into()).spawn_scoped(scope, move || {
            frames.into_iter().try_for_each(|(buffer, length)| {
                write_piece(socket, &buffer[..length]).ok()?;
                recycle.send(buffer).ok()
            })
        })?;
        let (queue, spares) = (queue, &spares);
        filesystem.send(order, &mut |buffer, length| {
            queue.send((buffer, length)).map_err(|_| io::ErrorKind::BrokenPipe)?;
            Ok(spares.try_recv().unwrap_or_default())
        })
    })
}
