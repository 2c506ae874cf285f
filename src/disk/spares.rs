//! Spares as the labels list them. They are no members, so nothing that counts disks meets one.

use serde::{Deserialize, Serialize};

use super::Role;
use super::label::{Identity, Roster};

/// A disk that bears a label of the pool and nothing else. Rounds of labels leave it out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spare {
    /// It keeps this serial as a member, so one round of labels is all that makes it one.
    pub identity: Identity,
    /// The kind of member that it stands in for.
    pub role: Role,
    /// Its free space when it was added.
    pub capacity_bytes: u64,
}

impl Roster {
    pub fn spare(&self, serial: u64) -> Option<&Spare> {
        self.spares.iter().find(|spare| spare.identity.serial == serial)
    }
}
