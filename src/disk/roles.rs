//! Metadata disks: members that may hold a copy of the metadata, and never a band.
//!
//! No data is lost with one, and it has no vote on which labels are the newest. So what a pool
//! survives, and when it may be written, is judged by its data disks as if it had no others.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::label::{Label, Roster, Standing};
use super::{DiskId, DiskSet, Feature, Features, Member, MetadataCopy};
use crate::codec;

/// What a member is for. It never changes, and a replacement takes it over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Data,
    Metadata,
}

impl Member {
    pub fn takes_bands(&self) -> bool {
        self.role == Role::Data
    }

    /// An outgoing disk has the role only for its last minutes, and may well be slow or sick.
    fn is_fast(&self) -> bool {
        !self.takes_bands() && !self.is_outgoing()
    }
}

impl Roster {
    pub fn data_members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.takes_bands())
    }

    pub fn metadata_disks(&self) -> BTreeSet<DiskId> {
        self.members.iter().filter(|member| !member.takes_bands()).map(|member| member.id).collect()
    }

    /// The data disks that were in use when this was written. A mount needs a majority of them.
    pub fn voters(&self) -> BTreeSet<DiskId> {
        let active = self.data_members().filter(|member| member.standing == Standing::Active);
        active.map(|member| member.id).collect()
    }

    /// The flags of its labels. Those for metadata disks and spares follow from the disks, so each
    /// comes in the same round as the first and goes with the last.
    pub fn flags(&self) -> Features {
        (self.features.with(Feature::METADATA_DISKS, !self.metadata_disks().is_empty()))
            .with(Feature::SPARES, !self.spares.is_empty())
            .with(Feature::ENCRYPTION, self.envelope.is_some())
    }
}

impl Label {
    /// Appends the body, which ends with any metadata disks, spares and wrapped key.
    pub(super) fn encode_body(&self, bytes: &mut Vec<u8>) {
        codec::encode_into(self, bytes);
        let ids = self.roster.metadata_disks();
        if !ids.is_empty() {
            codec::encode_into(&ids, bytes);
        }
        if !self.roster.spares.is_empty() {
            codec::encode_into(&self.roster.spares, bytes);
        }
        if let Some(envelope) = &self.roster.envelope {
            codec::encode_into(envelope, bytes);
        }
    }

    pub(super) fn decode_body(mut body: &[u8], flags: Features) -> Option<Label> {
        let mut label: Label = codec::take(&mut body).ok()?;
        if flags.has(Feature::METADATA_DISKS) {
            for id in codec::take::<Vec<DiskId>>(&mut body).ok()? {
                label.roster.member_mut(id)?.role = Role::Metadata;
            }
        }
        if flags.has(Feature::SPARES) {
            label.roster.spares = codec::take(&mut body).ok()?;
        }
        if flags.has(Feature::ENCRYPTION) {
            label.roster.envelope = Some(codec::take(&mut body).ok()?);
        }
        let implied = [Feature::METADATA_DISKS, Feature::SPARES, Feature::ENCRYPTION];
        label.roster.features = implied.into_iter().fold(flags, |rest, it| rest.with(it, false));
        (body.is_empty() && label.roster.flags() == flags).then_some(label)
    }
}

impl DiskSet {
    pub fn data_disks(&self) -> BTreeSet<DiskId> {
        self.select(|member, _| member.takes_bands())
    }

    /// The absent disks that a new band would lack.
    pub fn absent_data(&self) -> BTreeSet<DiskId> {
        self.select(|member, online| !online && member.takes_bands())
    }

    /// The current copies to read, which are those on metadata disks if there are any, and those to
    /// leave asleep unless the first fail.
    pub fn holders_by_speed(&self) -> [Vec<DiskId>; 2] {
        let holders = |is_fast: bool| {
            Vec::from_iter(self.select(|member, online| {
                online && member.metadata == MetadataCopy::Current && member.is_fast() == is_fast
            }))
        };
        let (fast, slow) = (holders(true), holders(false));
        if fast.is_empty() { [slow, fast] } else { [fast, slow] }
    }

    /// Whether reading the metadata needs no data disk.
    pub fn has_fast_copy(&self) -> bool {
        !self.holders().is_disjoint(&self.select(|member, _| member.is_fast()))
    }
}
