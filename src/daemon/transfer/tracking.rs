//! Keeping a source's records of its replicas.

use anyhow::{Context, Result, ensure};

use crate::control::transfer::{Answer, Tracking};
use crate::error::Error as PoolError;
use crate::text::plain;
use crate::volume::{Bases, Replica, Volume};

pub(super) fn track(volume: &Volume, news: Tracking) -> Result<Answer> {
    let pool = news.pool.map(|id| u64::from_str_radix(&id, 16)).transpose().ok();
    let pool = pool.context("the replica's pool id is none")?;
    // An id is random, so part of it will do.
    let number = pool.map(|id| id as u32).or(news.alias).context("the replica has no id")?;
    let up_to_date = match news.sent.filter(|_| news.is_up_to_date).map(|id| volume.snapshot(id)) {
        Some(Ok(snapshot)) => Some((volume.read_clock()?.now, snapshot.label.name.clone())),
        _ => None,
    };
    let state = news.state.map(|state| state.name().to_owned());
    let replica = Replica { pool, name: harmless(news.name), state, up_to_date };
    let bases = Bases { sent: news.sent, sending: news.sending };
    let is_gone = |id| volume.snapshot(id).is_err();
    // Nothing prunes a source that is read-only.
    let tracked = match volume.is_read_only() {
        true if bases.sent.into_iter().chain(bases.sending).any(is_gone) => {
            Err(PoolError::SnapshotGone)
        }
        true => Ok(()),
        false => volume.track_replica((number, news.alias), replica, bases),
    };
    match tracked {
        Err(PoolError::SnapshotGone) => Ok(Answer::Gone),
        tracked => Ok(tracked.map(|()| Answer::Done)?),
    }
}

/// A name is plain text already, unless a replica that pulls has made it up.
fn harmless(name: String) -> String {
    let unescaped = name.replace('\\', "");
    if plain(&unescaped) == unescaped { name } else { plain(name) }
}

pub(super) fn forget(volume: &Volume, typed: &str) -> Result<Answer> {
    let mut found = volume.replicas()?;
    found.retain(|(_, it)| {
        it.name == typed || it.pool.is_some_and(|id| format!("{id:016x}") == typed)
    });
    ensure!(
        !found.is_empty(),
        "there is no replica `{}`; `twillfs status` lists them",
        plain(typed)
    );
    ensure!(
        found.len() == 1,
        "several replicas were at {}; give the id from `twillfs status`",
        plain(typed)
    );
    let (number, replica) = found.remove(0);
    volume.forget_replica(number)?;
    Ok(Answer::Forgotten(replica.name))
}
