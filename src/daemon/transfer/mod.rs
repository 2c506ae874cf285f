//! What `send`, `receive` and `replicate` do in the daemon. Only a caller's own thread ever waits
//! for its peer.

mod receiving;
mod sending;
mod sessions;
mod tending;
mod tracking;

use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};

pub(super) use self::sessions::Sessions;
use super::Service;
use crate::control::transfer::{Answer, Introduction, Listed, TransferRequest, write_piece};
use crate::fs::Filesystem;
use crate::fs::transfer::Guid;
use crate::volume::{Anchor, Snapshot, SnapshotId};

pub(crate) fn serve(service: &Service, request: TransferRequest, socket: &UnixStream) {
    let has_stream = request.has_stream();
    let serve = || -> Result<Answer> {
        let (filesystem, session) = (service.filesystem()?, service.transfers().open(socket)?);
        Ok(match request {
            TransferRequest::List => Answer::Snapshots(
                filesystem.volume().snapshots().iter().map(|at| listed(at)).collect(),
            ),
            TransferRequest::Identify => Answer::Source(introduce(service, false)),
            TransferRequest::Measure(order) => sending::measure(filesystem, order, &session)?,
            TransferRequest::Send(order) => sending::send(filesystem, order, &session, socket)?,
            TransferRequest::Read(blocks) => sending::read(filesystem, &blocks, socket)?,
            TransferRequest::Track(news) => tracking::track(filesystem.volume(), news)?,
            TransferRequest::Forget(name) => tracking::forget(filesystem.volume(), &name)?,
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
    let ended = if has_stream { write_piece(socket, &[]) } else { Ok(()) };
    // If the caller has left, there is nobody to tell.
    let _ = ended.and_then(|()| answer.write(socket));
}

fn introduce(service: &Service, rolls_back: bool) -> Introduction {
    let status = service.pool().status();
    let mount = format!("{:016x}", service.transfers().mount_id());
    Introduction { pool: status.pool, mount, state: status.state, rolls_back }
}

fn hex(guid: Guid) -> String {
    format!("{:032x}", u128::from_be_bytes(guid))
}

fn snapshot_with(filesystem: &Filesystem, hex: &str) -> Result<SnapshotId> {
    let guid = u128::from_str_radix(hex, 16).ok().map(u128::to_be_bytes);
    let snapshot = guid.and_then(|guid| filesystem.snapshot_with(guid));
    Ok(snapshot.context("a snapshot was deleted meanwhile; replicate again")?.id)
}

fn listed(snapshot: &Snapshot) -> Listed {
    Listed { id: snapshot.id, name: snapshot.label.name.clone(), guid: hex(snapshot.label.guid) }
}
