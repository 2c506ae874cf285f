//! Feature flags: what a pool holds that format 1 alone does not describe.
//!
//! A pool gets a flag only just before it needs it, so that until then older releases open it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature {
    bit: u32,
    name: &'static str,
}

/// The flags of one pool, as in its labels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

impl Feature {
    /// Held only while there are overwrites that have yet to reach their stripes.
    pub const DEFERRED_OVERWRITES: Feature = Feature { bit: 0, name: "deferred-overwrites" };

    /// Some members hold metadata alone, and the labels end with a list of them.
    pub const METADATA_DISKS: Feature = Feature { bit: 1, name: "metadata-disks" };

    /// Held while there is a snapshot, or a deleted one has yet to be freed.
    pub const SNAPSHOTS: Feature = Feature { bit: 2, name: "snapshots" };

    /// Held while any block that was cloned is in the container.
    pub const CLONES: Feature = Feature { bit: 3, name: "clones" };

    /// Held while any file, live or in a snapshot, is immutable or append-only.
    pub const FILE_FLAGS: Feature = Feature { bit: 4, name: "file-flags" };

    /// The pool has spares, and the labels end with a list of them.
    pub const SPARES: Feature = Feature { bit: 5, name: "spares" };

    /// The settings or a band name a code with four or more parities.
    pub const CAUCHY_CODES: Feature = Feature { bit: 6, name: "cauchy-codes" };

    /// Held while part of a snapshot has been received, or a rollback is under way.
    pub const REPLICAS: Feature = Feature { bit: 7, name: "replicas" };

    /// Held while new data is to be compressed, or any old data is.
    pub const COMPRESSION: Feature = Feature { bit: 8, name: "compression" };

    /// Blocks and records are encrypted, and the labels end with the wrapped key.
    pub const ENCRYPTION: Feature = Feature { bit: 9, name: "encryption" };

    /// The setting `replica` is on, which an older release would ignore.
    pub const READ_ONLY_REPLICA: Feature = Feature { bit: 10, name: "read-only-replica" };

    /// Held while a replaced disk is still a member. Older releases would delete its band files.
    pub const OUTGOING_DISKS: Feature = Feature { bit: 11, name: "outgoing-disks" };

    /// No release knows this one.
    #[cfg(test)]
    pub const TRIAL: Feature = Feature { bit: 62, name: "trial" };

    /// Bits and names are part of the disk format and of `status`.
    const KNOWN: &[Feature] = &[
        Feature::DEFERRED_OVERWRITES,
        Feature::METADATA_DISKS,
        Feature::SNAPSHOTS,
        Feature::CLONES,
        Feature::FILE_FLAGS,
        Feature::SPARES,
        Feature::CAUCHY_CODES,
        Feature::REPLICAS,
        Feature::COMPRESSION,
        Feature::ENCRYPTION,
        Feature::READ_ONLY_REPLICA,
        Feature::OUTGOING_DISKS,
        #[cfg(test)]
        Feature::TRIAL,
    ];
}

impl Features {
    /// None if there is a flag that this program does not know.
    pub fn from_bits(bits: u64) -> Option<Features> {
        let known = Feature::KNOWN.iter().fold(0, |known, feature| known | 1 << feature.bit);
        (bits & !known == 0).then_some(Features(bits))
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn has(self, feature: Feature) -> bool {
        self.0 >> feature.bit & 1 == 1
    }

    pub fn insert(&mut self, feature: Feature) {
        self.0 |= 1 << feature.bit;
    }

    pub fn remove(&mut self, feature: Feature) {
        self.0 &= !(1 << feature.bit);
    }

    pub fn with(mut self, feature: Feature, is_set: bool) -> Features {
        if is_set {
            self.insert(feature)
        } else {
            self.remove(feature)
        }
        self
    }

    pub fn names(self) -> Vec<String> {
        let held = Feature::KNOWN.iter().filter(|&&feature| self.has(feature));
        held.map(|feature| feature.name.to_owned()).collect()
    }
}
