//! Receiving a stream, from its header to the snapshot, and what is kept if that fails.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Onlooker;
use super::check::check_ancestry;
use super::failure::{Failure, Result, require};
use super::frames::Reader;
use super::pair::for_each_pair;
use super::stage::{Progress, Stager};
use super::stream::{Bookmark, Guid, Header, Position};
use crate::codec;
use crate::error::Error as PoolError;
use crate::fs::snapshots::check_label;
use crate::fs::{Error, Filesystem, Flags, ROOT};
use crate::meta::Records;
use crate::text::plain;
use crate::volume::{Interval, Label, Note, Snapshot, SnapshotId};

/// Half of all that there are, so that no sender can use up this pool's numbers.
const MOST_FILES: u64 = 1 << 38;
const MOST_SNAPSHOTS: SnapshotId = 1 << 22;

/// What the receiving side allows. The stream has no say in these.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Terms {
    /// Changes since the base go into a snapshot, and are undone.
    pub rolls_back: bool,
    pub lock: Option<Duration>,
    /// After a failure that another try may not meet, what has come is kept for that try.
    pub is_resumable: bool,
}

pub struct Receipt {
    pub snapshot: Arc<Snapshot>,
    /// The sender's name for it, which another snapshot may have here.
    pub sent_as: String,
    /// The snapshot that has the files as they were before a rollback.
    pub kept_in: Option<String>,
}

/// A snapshot that has begun to arrive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Incoming {
    pub name: String,
    pub data_bytes: u64,
    pub is_landing: bool,
}

impl Filesystem {
    /// Reads one stream, and not a byte more. On failure the files and snapshots are as they were,
    /// unless it is [`Failure::Unfinished`].
    pub fn receive(
        &self,
        input: impl Read,
        terms: Terms,
        onlooker: &dyn Onlooker,
    ) -> Result<Receipt> {
        let _receiving = self.replica.receiving.lock();
        self.finish_landing()?;
        let (reader, header, position) = Reader::begin(input)?;
        let base = self.base_for(&header)?;
        if position != Position::default() && !self.can_resume(&header, &position)? {
            return Err(Failure::NotResumable);
        }
        let received = self.take_in(reader, &header, base, &position, terms, onlooker);
        if let Err(failure) = &received {
            self.tidy_after(failure, terms);
            self.delete_refused_orphans();
        }
        received
    }

    /// Finishes a snapshot that is landing, and tells where any other left off.
    pub fn bookmark(&self) -> Result<Option<Bookmark>> {
        let _receiving = self.replica.receiving.lock();
        self.finish_landing()?;
        if self.volume.staging_is_damaged()? {
            self.volume.discard_staging()?;
        }
        let bookmark =
            |(header, at): (Header, Progress)| Bookmark { header, position: at.position };
        Ok(self.staged_stream()?.map(bookmark))
    }

    /// Frees what has come of a snapshot. One that is landing is finished.
    pub fn abandon_incoming(&self) -> Result<()> {
        let _receiving = self.replica.receiving.lock();
        self.finish_landing()?;
        Ok(self.volume.discard_staging()?)
    }

    pub fn incoming(&self) -> Option<Incoming> {
        let (Header { name, .. }, progress) = self.staged_stream().ok()??;
        Some(Incoming {
            name,
            data_bytes: progress.data_bytes,
            is_landing: self.volume.is_landing(),
        })
    }

    /// For whoever reads a pool that cannot finish its landing.
    pub fn landing_warning(&self) -> Option<String> {
        let warning = "a received snapshot was being put in place, so the live files are part old \
                       and part new; snapshots are whole, and a writable mount finishes the job";
        self.volume.is_landing().then(|| warning.into())
    }

    /// For a mount: finishes a landing, or a discarding, that a crash cut short.
    pub(in crate::fs) fn recover_transfer(&self) {
        self.note_files_before_landing();
        let recover = || -> Result<()> {
            self.finish_landing()?;
            if self.staged_stream()?.is_none() {
                self.volume.discard_staging()?;
            }
            Ok(())
        };
        if !self.volume.is_read_only()
            && let Err(failure) = recover()
        {
            log::warn!("a snapshot was being received: {failure}");
        }
    }

    pub fn snapshot_with(&self, guid: Guid) -> Option<Arc<Snapshot>> {
        self.volume.snapshots().into_iter().rfind(|snapshot| snapshot.label.guid == guid)
    }

    /// Checks a header, and finds the snapshot on which its stream builds.
    fn base_for(&self, header: &Header) -> Result<Option<Arc<Snapshot>>> {
        let Header { guid, taken, .. } = *header;
        let names = header.base.iter().map(|(_, name)| name).chain([&header.name]);
        for name in names.cloned() {
            let label = Label { name, guid, taken, locked_until: None };
            let is_plain = plain(&label.name) == label.name;
            require(
                is_plain && check_label(&label).is_ok(),
                "a snapshot's name or time that is none",
            )?;
        }
        require(
            (ROOT + 1..=MOST_FILES).contains(&header.watermark),
            "an inode number out of range",
        )?;
        if let Some(known) = self.snapshot_with(guid) {
            return Err(Failure::Known(plain(&known.label.name)));
        }
        if self.volume.newest_snapshot().is_some_and(|newest| newest.id >= MOST_SNAPSHOTS) {
            return Err(Failure::Refused("this pool has had too many snapshots".into()));
        }
        let find = |(guid, name): &(Guid, String)| {
            self.snapshot_with(*guid).ok_or_else(|| Failure::LacksBase(plain(name)))
        };
        header.base.as_ref().map(find).transpose()
    }

    fn can_resume(&self, header: &Header, position: &Position) -> Result<bool> {
        let staged = self.staged_stream()?;
        Ok(staged.is_some_and(|(own, progress)| own == *header && progress.position == *position))
    }

    fn take_in(
        &self,
        mut reader: Reader<impl Read>,
        header: &Header,
        base: Option<Arc<Snapshot>>,
        position: &Position,
        terms: Terms,
        onlooker: &dyn Onlooker,
    ) -> Result<Receipt> {
        let (volume, base_id) = (&self.volume, base.as_ref().map(|base| base.id));
        self.require_no_maps()?;
        if !terms.rolls_back {
            self.require_unchanged(base.as_deref())?;
        }
        if *position == Position::default() {
            volume.discard_staging()?;
            let progress = Progress::new((volume.host().random(), volume.host().random()));
            volume.begin_staging(Some(codec::encode(header)), codec::encode(&progress))?;
        }
        let (_, progress) = self.staged_stream()?.ok_or(Failure::NotResumable)?;
        let mut stager = Stager::new(self, base_id, header.watermark, progress)?;
        while !stager.frame(reader.frame()?)? {}
        check_ancestry(volume, base_id, onlooker)?;
        self.land(header, base, terms, onlooker)
    }

    fn tidy_after(&self, failure: &Failure, terms: Terms) {
        let may_pass = match failure {
            Failure::Pool(Error::Pool(PoolError::SnapshotGone)) => false,
            Failure::Pool(_) | Failure::Connection(_) | Failure::Cut | Failure::Damaged => true,
            Failure::Refused(_) | Failure::OpenForWriting | Failure::NumberInUse => true,
            Failure::Written(_) | Failure::NotEmpty => terms.rolls_back,
            Failure::Unfinished(_) => return,
            _ => false,
        };
        let tidied = match may_pass && terms.is_resumable {
            true => self.volume.sync(),
            false => self.volume.discard_staging(),
        };
        if let Err(error) = tidied {
            log::debug!("what came of a snapshot keeps its space for now: {error}");
        }
    }

    /// Whether the live files are those of a snapshot, or with None whether there are none.
    pub fn has_files_of(&self, snapshot: Option<SnapshotId>) -> Result<bool> {
        let snapshot = snapshot.map(|id| self.volume.snapshot(id)).transpose()?;
        match self.require_unchanged(snapshot.as_deref()) {
            Err(Failure::Written(_) | Failure::NotEmpty) => Ok(false),
            checked => checked.map(|()| true),
        }
    }

    /// Fails unless the live files are those of `base`, or there are none.
    pub(super) fn require_unchanged(&self, base: Option<&Snapshot>) -> Result<()> {
        let Some(base) = base else {
            let root = self.begin().inode(ROOT)?;
            let is_bare = root.xattr_list_bytes == 0 && self.flags(ROOT)? == Flags::NONE;
            return if root.size_bytes == 0 && is_bare { Ok(()) } else { Err(Failure::NotEmpty) };
        };
        self.volume.sync()?;
        let since = Interval { from: Some(base.id), to: None };
        for_each_pair(&self.volume, since, ROOT, |pair| match pair.differs()? {
            true => Err(Failure::Written(plain(&base.label.name))),
            false => Ok(()),
        })
    }

    fn staged_stream(&self) -> Result<Option<(Header, Progress)>> {
        if !self.volume.has_staging()? {
            return Ok(None);
        }
        let header = self.volume.load(Note::Purpose.key())?;
        Ok(header.zip(self.volume.load(Note::Progress.key())?))
    }
}
