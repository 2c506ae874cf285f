//! How the pool and its disks are doing.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{LastScrub, Pool, SpareStatus};
use crate::disk::{DiskId, Hardware, Member, MetadataCopy, Standing};
use crate::error::Error;
use crate::text::plain;
use crate::volume::{Compressed, IoCounts, Lack, Superparity, Usage};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub state: PoolState,
    pub code: String,
    /// The lost disks that the weakest data survives when the pool is healthy.
    pub tolerance: usize,
    /// How many more disks may be lost now.
    pub can_lose: usize,
    pub read_only: bool,
    pub sealed: bool,
    pub space: Usage,
    pub disks: Vec<DiskStatus>,
    pub io: IoCounts,
    pub metadata_bytes: u64,
    pub metadata_copies: usize,
    pub damaged_inodes: Vec<u64>,
    pub damaged_metadata: bool,
    #[serde(default)]
    pub features: Vec<String>,
    /// More is damaged than `damaged_inodes` has.
    #[serde(default)]
    pub has_unlisted_damage: bool,
    #[serde(default)]
    pub obstacles: Obstacles,
    #[serde(default)]
    pub spares: Vec<SpareStatus>,
    /// None if it cannot be read.
    #[serde(default)]
    pub compressed: Option<Compressed>,
    /// The pool is encrypted, and was opened without its passphrase.
    #[serde(default)]
    pub lacks_key: bool,
    #[serde(default)]
    pub has_lossy_passphrase: bool,
    #[serde(default)]
    pub last_scrub: Option<LastScrub>,
    #[serde(default)]
    pub refused_changes: u64,
    /// The room that a restripe would add, if that is worth its while.
    #[serde(default)]
    pub restripe_gain_bytes: Option<u64>,
}

/// What may keep the pool from taking writes, beside absent disks and a seal.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Obstacles {
    /// Why a pool that was to be written was opened read-only.
    pub read_only_because: Option<String>,
    /// Why a pool that is only being read could be written only by force.
    #[serde(default)]
    pub doubt: Option<String>,
    /// Another mount has written the pool.
    #[serde(default)]
    pub is_taken_over: bool,
    /// Why the last commit failed.
    pub stall: Option<String>,
    /// More room would not end the stall.
    #[serde(default)]
    pub stall_is_damage: bool,
    pub lack: Option<Lack>,
    /// The paths of the disks on which the metadata cannot grow.
    pub cramped: Vec<String>,
    /// The ids of those that it has filled, whether or not a change was refused yet.
    #[serde(default)]
    pub outgrown: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: String,
    pub path: String,
    pub state: DiskState,
    pub reason: Option<String>,
    /// Follows the path in a sentence.
    pub warning: Option<String>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub behind_bytes: u64,
    pub holds_metadata: bool,
    #[serde(default)]
    pub is_metadata_disk: bool,
    #[serde(default)]
    pub hardware: Option<Hardware>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    Healthy,
    Degraded,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Missing,
    Offline,
    Faulted,
    Rebuilding,
}

impl Status {
    pub fn data_disks(&self) -> impl Iterator<Item = &DiskStatus> {
        self.disks.iter().filter(|disk| !disk.is_metadata_disk)
    }

    /// Where every member and spare was last seen.
    pub fn paths(&self) -> impl Iterator<Item = &str> {
        let members = self.disks.iter().map(|disk| disk.path.as_str());
        members.chain(self.spares.iter().map(|spare| spare.path.as_str()))
    }

    /// The current copies of the metadata that are on metadata disks in use.
    pub fn fast_copies(&self) -> usize {
        let is_present = |state| matches!(state, DiskState::Online | DiskState::Rebuilding);
        let fast = self.disks.iter().filter(|disk| disk.is_metadata_disk);
        fast.filter(|disk| disk.holds_metadata && is_present(disk.state)).count()
    }
}

impl PoolState {
    pub fn name(self) -> &'static str {
        match self {
            PoolState::Healthy => "healthy",
            PoolState::Degraded => "degraded",
            PoolState::Failed => "failed",
        }
    }
}

impl DiskState {
    pub fn name(self) -> &'static str {
        match self {
            DiskState::Online => "online",
            DiskState::Missing => "missing",
            DiskState::Offline => "offline",
            DiskState::Faulted => "faulted",
            DiskState::Rebuilding => "rebuilding",
        }
    }
}

impl Pool {
    /// Never waits for a commit.
    pub fn status(&self) -> Status {
        let space = self.volume.usage();
        self.take_inventory();
        self.release_departed();
        let (settings, impaired, backlog) =
            (self.volume.settings(), self.volume.impaired(), self.volume.backlog());
        let (tolerance, shortfall) = (self.disks.redundancy().tolerance, self.shortfall(&impaired));
        let damaged = self.volume.damaged_files();
        let shortfall =
            if self.volume.lacks_parity() { shortfall.max(tolerance) } else { shortfall };
        let damaged_metadata =
            self.volume.metadata_is_damaged() || matches!(damaged, Err(Error::Damaged(_)));
        let damaged_inodes = damaged.unwrap_or_default();
        let describe = |member: &Member| DiskStatus {
            id: member.identity.name(),
            path: plain(member.identity.path()),
            state: self.disk_state(member, &impaired),
            reason: self.disks.link(member.id).reason,
            warning: self.disks.link(member.id).warning().or_else(|| self.outgrown_warning(member)),
            read_errors: member.errors.read,
            write_errors: member.errors.write,
            checksum_errors: member.errors.checksum,
            total_bytes: member.capacity_bytes,
            used_bytes: self.volume.held_bytes(member),
            behind_bytes: backlog.get(&member.id).map_or(0, |backlog| backlog.bytes),
            holds_metadata: member.metadata == MetadataCopy::Current,
            is_metadata_disk: !member.takes_bands(),
            hardware: self.hardware(&member.identity),
        };
        let disks: Vec<DiskStatus> = self.disks.staying_members().iter().map(describe).collect();
        let has_unlisted_damage = self.volume.has_unlisted_damage();
        let is_damaged = damaged_metadata || has_unlisted_damage || !damaged_inodes.is_empty();
        let state = if !self.disks.is_available() || is_damaged {
            PoolState::Failed
        } else if shortfall > 0 || disks.iter().any(|disk| disk.state != DiskState::Online) {
            PoolState::Degraded
        } else {
            PoolState::Healthy
        };
        Status {
            pool: format!("{:016x}", self.volume.salt()),
            state,
            tolerance,
            can_lose: tolerance.saturating_sub(shortfall),
            read_only: self.volume.is_read_only(),
            sealed: settings.superparity == Superparity::Sealed,
            code: settings.code,
            space,
            disks,
            io: self.volume.io_counts(),
            metadata_bytes: self.volume.metadata_bytes(),
            metadata_copies: self.disks.holders().len(),
            damaged_inodes,
            damaged_metadata,
            has_unlisted_damage,
            obstacles: self.obstacles(space),
            last_scrub: *self.last_scrub.lock(),
            refused_changes: self.volume.refusals(),
            restripe_gain_bytes: self.restripe_gain_bytes(space),
            compressed: self.volume.compressed().ok(),
            spares: self.spare_statuses(),
            lacks_key: self.volume.lacks_key(),
            has_lossy_passphrase: self.has_lossy_passphrase(),
            features: self.disks.roster().flags().names(),
        }
    }

    fn obstacles(&self, space: Usage) -> Obstacles {
        let cramped = self.volume.lack().into_iter().flat_map(|(_, cramped)| cramped);
        let (cramped, stall) =
            (cramped.filter_map(|id| self.disks.member(id)), self.volume.stall());
        Obstacles {
            read_only_because: self.read_only_because.clone(),
            doubt: self.doubt.map(String::from),
            is_taken_over: self.disks.is_taken_over(),
            stall_is_damage: matches!(stall, Some(Error::Damaged(_))),
            stall: stall.map(|error| error.to_string()),
            lack: self.lack(space),
            outgrown: self.volume.outgrown_holders().iter().map(|it| it.identity.name()).collect(),
            cramped: cramped.map(|member| plain(member.identity.path())).collect(),
        }
    }

    pub(super) fn disk_state(&self, member: &Member, impaired: &BTreeSet<DiskId>) -> DiskState {
        match member.standing {
            Standing::Missing => DiskState::Missing,
            Standing::Offline => DiskState::Offline,
            Standing::Faulted => DiskState::Faulted,
            Standing::Active
                if impaired.contains(&member.id)
                    || matches!(member.metadata, MetadataCopy::Behind(_)) =>
            {
                DiskState::Rebuilding
            }
            Standing::Active => DiskState::Online,
        }
    }

    /// How many fewer lost disks the data or the metadata now survives than it should.
    pub(super) fn shortfall(&self, impaired: &BTreeSet<DiskId>) -> usize {
        let redundancy = self.disks.redundancy();
        let data = impaired.iter().filter(|&&id| redundancy.counts(id)).count();
        data.max((redundancy.tolerance + 1).saturating_sub(self.disks.holders().len()))
    }
}
