//! What `send`, `receive` and `replicate` do in the daemon. Only a caller's own thread ever waits
//! for its peer.

mod receiving;
mod sessions;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;

use anyhow::Result;

pub(super) use self::sessions::Sessions;
use super::Service;
use crate::codec;
use crate::control::transfer::{Answer, Listed, Sending, TransferRequest, widen, write_piece};
use crate::fs::Filesystem;
use crate::fs::transfer::{Guid, Order};
use crate::volume::{Anchor, Snapshot};

/// Frames that wait for the socket while the next is read.
const FRAMES_AHEAD: usize = 2;

pub(super) fn serve(service: &Service, request: TransferRequest, socket: &UnixStream) {
    let is_send = matches!(request, TransferRequest::Send(_));
    let serve = || -> Result<Answer> {
        let (filesystem, session) = (service.filesystem()?, service.transfers().open(socket)?);
        Ok(match request {
            TransferRequest::List => Answer::Snapshots(
                filesystem.volume().snapshots().iter().map(|at| listed(at)).collect(),
            ),
            TransferRequest::Measure(sending) => {
                Answer::Bytes(filesystem.measure_stream(&order(sending), &session)?)
            }
            TransferRequest::Send(sending) => send(filesystem, &order(sending), socket)?,
            TransferRequest::Receive(terms) => receiving::receive(service, &session, terms)?,
            TransferRequest::Anchor { destination, sent, sending } => {
                let volume = filesystem.volume();
                sent.map(|sent| volume.anchor(Anchor::Sent(destination), sent)).transpose()?;
                volume.anchor(Anchor::Sending(destination), sending).map(|()| Answer::Done)?
            }
            TransferRequest::Abandon => receiving::abandon(service, &session)?,
        })
    };
    let answer = serve().unwrap_or_else(|error| Answer::Failed(format!("{error:#}")));
    let ended = if is_send { write_piece(socket, &[]) } else { Ok(()) };
    // If the caller has left, there is nobody to tell.
    let _ = ended.and_then(|()| answer.write(socket));
}

fn hex(guid: Guid) -> String {
    format!("{:032x}", u128::from_be_bytes(guid))
}

fn listed(snapshot: &Snapshot) -> Listed {
    Listed { id: snapshot.id, name: snapshot.label.name.clone(), guid: hex(snapshot.label.guid) }
}

/// With a bookmark that makes no sense here, the stream starts over.
fn order(Sending { snapshot, base, bookmark }: Sending) -> Order {
    Order { snapshot, base, bookmark: bookmark.and_then(|bytes| codec::decode(&bytes).ok()) }
}

fn send(filesystem: &Filesystem, order: &Order, socket: &UnixStream) -> Result<Answer> {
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
        })?;
        Ok(Answer::Done)
    })
}
