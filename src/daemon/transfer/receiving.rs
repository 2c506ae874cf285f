//! A receiver's side of a connection: streams and questions, until the sender hangs up.

use std::io::{BufReader, Read};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::sessions::{SILENCE, Session};
use super::{hex, introduce, tending};
use crate::codec;
use crate::control::transfer::{Answer, QUESTION, REQUEST, ReplicaRequest, with_heartbeat};
use crate::daemon::Service;
use crate::fs::transfer::{Failure, MAGIC, Receipt, Terms};
use crate::text::plain;

/// The newest so many are told of, which fits an answer.
const MOST_HOLDINGS: usize = 100_000;

pub(super) fn receive(service: &Service, session: &Session<'_>, terms: Terms) -> Result<Answer> {
    // Held while an answer is written, so that no heartbeat lands inside one.
    let wants_beats = Mutex::new(false);
    let beat = || {
        if let Some(_between_answers) = wants_beats.try_lock().filter(|wants| **wants) {
            session.beat();
        }
    };
    with_heartbeat(beat, || converse(service, session, terms, &wants_beats))?
}

fn converse(
    service: &Service,
    session: &Session<'_>,
    mut terms: Terms,
    wants_beats: &Mutex<bool>,
) -> Result<Answer> {
    let filesystem = service.filesystem()?;
    let (mut input, mut has_heard, mut has_refilled) = (BufReader::new(session), false, false);
    loop {
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if magic.is_empty() {
            ensure!(has_heard, "the input is empty; give it the output of `twillfs send`");
            return Ok(Answer::Done);
        }
        ensure!(magic == MAGIC || magic == QUESTION || magic == REQUEST, Failure::Foreign);
        has_heard = true;
        session.become_receiver(Some(SILENCE))?;
        let answer = if magic == QUESTION {
            // Only a sender that asks can resume.
            terms.is_resumable = true;
            if std::mem::take(&mut has_refilled) {
                filesystem.finish_refills(session)?;
            }
            holdings(service, terms)?
        } else if magic == REQUEST {
            let request = ReplicaRequest::read(&mut input).context("the request makes no sense")?;
            tending::answer(filesystem, session, terms, request, &mut input)?
        } else {
            let Receipt { snapshot, sent_as, kept_in } = filesystem
                .receive(magic.chain(&mut input), terms, session)
                .inspect_err(|failure| log::warn!("no snapshot was received: {failure}"))?;
            log::info!("received the snapshot {}", plain(&snapshot.label.name));
            Answer::Received { name: snapshot.label.name.clone(), sent_as, kept_in }
        };
        has_refilled |= matches!(answer, Answer::Refilled(1..));
        let mut wants_beats = wants_beats.lock();
        *wants_beats |= matches!(answer, Answer::Ready);
        answer.write(session)?;
    }
}

fn holdings(service: &Service, terms: Terms) -> Result<Answer> {
    let filesystem = service.filesystem()?;
    let bookmark = filesystem.bookmark()?.map(|at| codec::encode(&at).into());
    let all = filesystem.volume().snapshots();
    let newest = &all[all.len().saturating_sub(MOST_HOLDINGS)..];
    Ok(Answer::Holdings {
        snapshots: newest.iter().map(|at| hex(at.label.guid)).collect(),
        bookmark,
        replica: Some(introduce(service, terms.rolls_back)),
    })
}

pub(super) fn abandon(service: &Service, session: &Session<'_>) -> Result<Answer> {
    let filesystem = service.filesystem()?;
    // A receiver that is ended may free it all by itself.
    let incoming = filesystem.incoming();
    session.become_receiver(None)?;
    filesystem.abandon_incoming()?;
    Ok(Answer::Abandoned(incoming))
}
