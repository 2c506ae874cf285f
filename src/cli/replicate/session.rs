//! One run of `replicate`, whichever way it goes: what is sent, and what is then known of the replica.

use std::collections::HashSet;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;

use super::link::Link;
use super::meter::Meter;
use super::receiver::Receiver;
use super::source::Source;
use crate::cli::shared::output::{count, progress_bar};
use crate::cli::shared::transfer::{self, STRANGE_ANSWER};
use crate::control::transfer::{Answer, Blocks, Listed, Sending, Tracking, TransferRequest};
use crate::fs::transfer::MOST_REFILLED_BLOCKS;
use crate::pool::PoolState;
use crate::text::{plain, size};
use crate::volume::BLOCK_BYTES;

const BUFFER_BYTES: usize = 256 << 10;
/// The newest so many files that could not be read are tried first in the next snapshot.
const MOST_SUSPECTS: usize = 64;

/// Names are plain text.
pub struct Route<'a> {
    pub source: &'a mut dyn Source,
    /// Starts a receiver. It takes another after each snapshot that breaks off.
    pub connect: &'a mut dyn FnMut() -> Result<Link>,
    pub source_name: String,
    pub replica_name: String,
    /// What the source lists the replica as.
    pub listed_as: String,
    /// The number that version 0.2.0 knows the replica by.
    pub alias: Option<u32>,
    pub bytes_per_second: Option<u64>,
    pub is_dry_run: bool,
    pub tell: &'a mut dyn FnMut(News) -> Result<()>,
}

pub enum News {
    Result(String),
    Warning(String),
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Whole,
    /// A snapshot could not be read, or the replica has lost data.
    Damaged,
}

struct Session<'a> {
    route: Route<'a>,
    receiver: Receiver,
    /// The source's, the oldest first.
    all: Vec<Listed>,
    /// Whether the source's daemon is newer than version 0.2.0.
    can_track: bool,
    /// The guids of the snapshots that could not be read, and the files that were the cause.
    skipped: HashSet<String>,
    suspects: Vec<u64>,
    has_sent: bool,
}

impl Route<'_> {
    pub fn replicate(mut self) -> Result<Outcome> {
        let all = self.list()?;
        let receiver = self.reach()?;
        let can_track = match self.source.ask(TransferRequest::Identify) {
            Ok(Answer::Source(own)) => {
                let is_itself =
                    receiver.introduction.as_ref().is_some_and(|it| it.mount == own.mount);
                ensure!(
                    !is_itself,
                    "{} is the source itself; a replica is another pool",
                    self.replica_name
                );
                true
            }
            _ => false,
        };
        let (skipped, suspects) = Default::default();
        Session { route: self, receiver, all, can_track, skipped, suspects, has_sent: false }.run()
    }

    fn reach(&mut self) -> Result<Receiver> {
        (self.connect)()
            .and_then(Receiver::greet)
            .with_context(|| format!("cannot reach {}", self.replica()))
    }

    fn list(&mut self) -> Result<Vec<Listed>> {
        let listed = self.source.ask(TransferRequest::List);
        let Answer::Snapshots(all) =
            listed.with_context(|| format!("cannot reach {}", self.origin()))?
        else {
            bail!(STRANGE_ANSWER);
        };
        ensure!(
            !all.is_empty(),
            "{} has no snapshot; `twillfs snapshot create` takes one",
            self.origin()
        );
        Ok(all)
    }

    fn origin(&self) -> String {
        format!("the source {}", self.source_name)
    }

    fn replica(&self) -> String {
        format!("the replica {}", self.replica_name)
    }

    fn say(&mut self, line: String) -> Result<()> {
        (self.tell)(News::Result(line))
    }

    fn warn(&mut self, line: String) -> Result<()> {
        (self.tell)(News::Warning(line))
    }
}

impl Session<'_> {
    fn run(mut self) -> Result<Outcome> {
        let done = if self.route.is_dry_run { self.rehearse() } else { self.bring_up_to_date() };
        let (replica, state) = (self.route.replica(), self.state());
        let advice = "`twillfs status` there says more";
        match state {
            Some(PoolState::Failed) => {
                if let Err(error) = &done {
                    self.route.warn(format!("{error:#}"))?;
                }
                let remedy = match self.rolls_back() && !self.route.is_dry_run {
                    true => "",
                    false => ", and with --rollback what the source still has is sent again",
                };
                self.route.warn(format!("{replica} has lost data; {advice}{remedy}"))?;
                return Ok(Outcome::Damaged);
            }
            Some(PoolState::Degraded) => {
                self.route.warn(format!("{replica} is degraded; {advice}"))?
            }
            None if done.is_ok() => self.route.warn(format!(
                "{replica} runs an older twillfs, which does not tell its health; {advice}"
            ))?,
            Some(PoolState::Healthy) | None => {}
        }
        let verdict = done?;
        self.receiver.finish().context(replica)?;
        self.route.say(verdict)?;
        Ok(if self.skipped.is_empty() { Outcome::Whole } else { Outcome::Damaged })
    }

    /// Returns the last line.
    fn bring_up_to_date(&mut self) -> Result<String> {
        self.send_backlog()?;
        let reached = self.shared().map(|index| self.all[index].clone());
        let reached = reached.context("no snapshot could be sent")?;
        let (name, replica) = (plain(&reached.name), self.route.replica_name.clone());
        let mut is_same = self.has_sent;
        if self.receiver.introduction.is_some() {
            self.refill()?;
            is_same = self.settle(&reached)?;
            self.receiver.ask_holdings().context(self.route.replica())?;
        }
        let is_newest = self.all.last().is_some_and(|newest| newest.guid == reached.guid);
        let is_unchecked = self.receiver.introduction.is_none();
        let is_sound = self.state() != Some(PoolState::Failed);
        self.track(None, is_newest && is_sound && is_same)?;
        ensure!(
            is_same || is_unchecked,
            "{} has the snapshot {name}, but its files have changed since; --rollback keeps them in \
             a snapshot and then puts them right",
            self.route.replica()
        );
        Ok(match (is_newest, is_same) {
            (true, true) => format!("{replica} is up to date with {name}"),
            (true, false) => format!(
                "{replica} has the newest snapshot, {name}; its live files were not checked"
            ),
            (false, _) => format!("{replica} has only got as far as {name}"),
        })
    }

    fn send_backlog(&mut self) -> Result<()> {
        loop {
            let next = self.next_to_send();
            if self.track(next.as_ref(), false)? {
                let Some(next) = next else { return Ok(()) };
                self.send(&next).with_context(|| format!("cannot send {}", plain(&next.name)))?;
                continue;
            }
            // A prune has taken one that was waiting, so others may have come too.
            let before = std::mem::replace(&mut self.all, self.route.list()?);
            let is_news = before.iter().map(|it| it.id).ne(self.all.iter().map(|it| it.id));
            ensure!(is_news, STRANGE_ANSWER);
        }
    }

    fn send(&mut self, snapshot: &Listed) -> Result<()> {
        let (sending, name) = (self.sending(snapshot), plain(&snapshot.name));
        let bar = progress_bar("").with_prefix(name.clone());
        if !bar.is_hidden() {
            bar.set_length(self.measure(&sending)?.unwrap_or(0));
        }
        let meter = Meter::new(&mut self.receiver.link, self.route.bytes_per_second, &bar);
        let mut output = BufWriter::with_capacity(BUFFER_BYTES, meter);
        let sent = self.route.source.ask_into(TransferRequest::Send(sending), &mut output);
        let flushed = output.flush();
        // Dropping it would try the write again.
        drop(output.into_parts());
        let (sent, bytes) = (sent.context(self.route.origin())?, bar.position());
        drop(bar);
        if let Ok(Answer::Unreadable { reason, file }) = sent {
            self.skipped.insert(snapshot.guid.clone());
            self.suspects.splice(..0, file.filter(|file| !self.suspects.contains(file)));
            self.suspects.truncate(MOST_SUSPECTS);
            if bytes > 0 {
                // A stream cannot be taken back, so this receiver is of no more use.
                self.receiver.link.close();
                self.receiver = self.route.reach()?;
            }
            let is_hopeless = self.shared().is_none() && self.next_to_send().is_none();
            ensure!(!is_hopeless, "{}: {reason}", self.route.origin());
            return self.route.warn(format!("skipped {name}: {reason}"));
        }
        // If the receiver has stopped reading, its answer says why.
        let answer = self.receiver.link.answer().context(self.route.replica())?;
        ensure!(sent.is_ok() && flushed.is_ok(), STRANGE_ANSWER);
        let remarks = transfer::remarks(&answer)?;
        self.receiver.held.insert(snapshot.guid.clone());
        (self.receiver.bookmark, self.has_sent) = (None, true);
        self.route.say(format!("sent {name} ({}){remarks}", size(bytes)))
    }

    /// Returns whether the live files are the snapshot's, having put them right if that is allowed.
    fn settle(&mut self, snapshot: &Listed) -> Result<bool> {
        let is_same =
            self.receiver.has_files_of(Some(&snapshot.guid)).context(self.route.replica())?;
        if is_same || !self.rolls_back() {
            return Ok(is_same);
        }
        let kept_in = self.receiver.roll_back(&snapshot.guid).context(self.route.replica())?;
        if let Some(keeper) = kept_in.map(plain) {
            let name = plain(&snapshot.name);
            self.route
                .say(format!("rolled back to {name}; the files from before are in {keeper}"))?;
        }
        Ok(true)
    }

    /// Sends lost blocks again, for as long as the replica takes any.
    fn refill(&mut self) -> Result<()> {
        let (mut total, mut taken) = (0, u64::from(self.rolls_back() && self.can_track));
        while taken > 0 {
            let (mut lost, before) = (self.lost()?, total);
            while let Some(blocks) = lost.pop() {
                match self.resend(&blocks)? {
                    Some(count) => total += count,
                    // The source has lost some of them too.
                    None if blocks.count > 1 => lost.extend(
                        (blocks.first..)
                            .take(blocks.count.min(MOST_REFILLED_BLOCKS) as usize)
                            .map(|first| Blocks { first, count: 1, ..blocks.clone() }),
                    ),
                    None => {}
                }
            }
            taken = total - before;
        }
        if total > 0 {
            let bytes = size(total.saturating_mul(BLOCK_BYTES as u64));
            self.route.say(format!("sent again {bytes} that the replica had lost"))?;
        }
        Ok(())
    }

    fn lost(&mut self) -> Result<Vec<Blocks>> {
        let shared =
            self.all.iter().map(|it| it.guid.clone()).filter(|it| self.receiver.held.contains(it));
        let shared = shared.collect();
        self.receiver.lost_in(shared).context(self.route.replica())
    }

    /// Returns how many blocks the replica took. None if the source cannot read them all.
    fn resend(&mut self, blocks: &Blocks) -> Result<Option<u64>> {
        let mut bytes = vec![0; blocks.count.min(MOST_REFILLED_BLOCKS) as usize * BLOCK_BYTES];
        let read =
            self.route.source.ask_into(TransferRequest::Read(blocks.clone()), &mut &mut bytes[..]);
        let Answer::Checksum(checksum) = read.context(self.route.origin())?? else {
            return Ok(None);
        };
        // Only to keep to the rate.
        Meter::new(std::io::sink(), self.route.bytes_per_second, &ProgressBar::hidden())
            .write_all(&bytes)?;
        self.receiver
            .refill(blocks.clone(), checksum, &bytes)
            .context(self.route.replica())
            .map(Some)
    }

    /// Says what a real run would do, and returns the last line.
    fn rehearse(&mut self) -> Result<String> {
        let base = self.shared().map(|index| self.all[index].clone());
        let (replica, name) = (self.route.replica(), base.as_ref().map(|base| plain(&base.name)));
        let is_checked = self.receiver.introduction.is_some();
        if is_checked
            && !self
                .receiver
                .has_files_of(base.as_ref().map(|it| &*it.guid))
                .context(replica.clone())?
        {
            let how = name.map_or("files, and no snapshot of the source".into(), |name| {
                format!("changed since {name}")
            });
            ensure!(
                self.rolls_back(),
                "{replica} has {how}, so this would be refused without --rollback"
            );
            self.route
                .say(format!("would keep the replica's files in a snapshot, as it has {how}"))?;
        }
        let (mut snapshots, mut total) = (0, 0);
        while let Some(next) = self.next_to_send() {
            let Some(bytes) = self.measure(&self.sending(&next))? else {
                self.route.warn(format!("would skip {}: it cannot be read", plain(&next.name)))?;
                self.skipped.insert(next.guid);
                continue;
            };
            self.route.say(format!("would send {} (about {})", plain(&next.name), size(bytes)))?;
            self.receiver.held.insert(next.guid);
            (snapshots, total) = (snapshots + 1, bytes.saturating_add(total));
        }
        if self.rolls_back() && self.state() == Some(PoolState::Failed) {
            let blocks = self.lost()?.iter().fold(0, |sum, it| it.count.saturating_add(sum));
            let bytes = size(blocks.saturating_mul(BLOCK_BYTES as u64));
            self.route.say(format!("would send again {bytes} that the replica has lost"))?;
        }
        Ok(format!("That would be {}, about {}.", count(snapshots, "snapshot"), size(total)))
    }

    /// None if the source cannot read what it would send.
    fn measure(&mut self, sending: &Sending) -> Result<Option<u64>> {
        match self
            .route
            .source
            .ask(TransferRequest::Measure(sending.clone()))
            .context(self.route.origin())?
        {
            Answer::Bytes(bytes) => Ok(Some(bytes)),
            Answer::Unreadable { .. } => Ok(None),
            _ => Err(anyhow!(STRANGE_ANSWER)),
        }
    }

    /// Has the source keep the shared snapshot and `next`. False if one of them is gone.
    fn track(&mut self, next: Option<&Listed>, is_up_to_date: bool) -> Result<bool> {
        let sent = self.shared().map(|index| self.all[index].id);
        let sending = next.map(|next| next.id).or(sent);
        let request = match (self.can_track, self.route.alias, sending) {
            (false, Some(destination), Some(sending)) => {
                TransferRequest::Anchor { destination, sent, sending }
            }
            _ => TransferRequest::Track(Tracking {
                pool: self.receiver.introduction.as_ref().map(|it| it.pool.clone()),
                name: self.route.listed_as.clone(),
                alias: self.route.alias,
                sent,
                sending,
                state: self.state(),
                is_up_to_date,
            }),
        };
        match self.route.source.ask(request) {
            Ok(answer) => return Ok(!matches!(answer, Answer::Gone)),
            // Version 0.2.0 refuses this when it is read-only, and then nothing prunes it.
            Err(_) if !self.can_track => {}
            Err(error) => self.route.warn(format!(
                "prune may delete the snapshot that the replica builds on: {}: {error:#}",
                self.route.origin()
            ))?,
        }
        Ok(true)
    }

    fn sending(&self, snapshot: &Listed) -> Sending {
        Sending {
            snapshot: snapshot.id,
            base: self.shared().map(|index| self.all[index].id),
            bookmark: self.receiver.bookmark.clone(),
            suspects: Some(self.suspects.clone()),
        }
    }

    /// Where the newest snapshot that both pools have is in `all`.
    fn shared(&self) -> Option<usize> {
        self.all.iter().rposition(|one| self.receiver.held.contains(&one.guid))
    }

    /// The oldest that is newer than the shared one, and was not skipped.
    fn next_to_send(&self) -> Option<Listed> {
        let later = &self.all[self.shared().map_or(0, |index| index + 1)..];
        later.iter().find(|one| !self.skipped.contains(&one.guid)).cloned()
    }

    fn state(&self) -> Option<PoolState> {
        self.receiver.introduction.as_ref().map(|it| it.state)
    }

    fn rolls_back(&self) -> bool {
        self.receiver.introduction.as_ref().is_some_and(|it| it.rolls_back)
    }
}
