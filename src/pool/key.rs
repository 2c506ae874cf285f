//! The master key in the labels: making it, opening it, and changing its passphrase.

use std::sync::Arc;

use bytes::Bytes;

use super::Pool;
use super::assemble::Assembly;
use crate::crypt::{Cipher, Cost, MasterKey, Passphrase};
use crate::disk::Host;
use crate::error::{Error, Result, refuse};
use crate::text::plain;

pub const LOSSY_PASSPHRASE: &str = "when this pool's passphrase was chosen, its tabs or the bytes \
    that were not UTF-8 were lost, so other passphrases open it too; choose a new one with `twillfs \
    key change`";

/// How a new pool is to be encrypted.
#[derive(Clone)]
pub struct Encryption {
    pub passphrase: Passphrase,
    pub cost: Cost,
}

/// Where the passphrase comes from.
#[derive(Clone, Default)]
pub enum Unlock {
    /// An encrypted pool is opened for repair alone.
    #[default]
    Never,
    /// The pool must be encrypted. Whoever swapped it for a plain one would get all that is written.
    With(Passphrase),
    /// Called if the pool turns out to be encrypted.
    Ask(fn() -> Result<Passphrase>),
}

impl Encryption {
    pub(super) fn new_envelope(&self, host: &dyn Host, pool: u64) -> Result<Bytes> {
        MasterKey::generate(host)?.wrap(host, pool, &self.passphrase, self.cost)
    }
}

impl Unlock {
    /// A writable pool copies the newest label to every disk. So one label must not be able to
    /// take the key away, or to put one in its place that nobody has checked.
    ///
    /// With the cipher comes whether its passphrase is lossy.
    pub(super) fn cipher(
        &self,
        assembly: &Assembly,
        host: &Arc<dyn Host>,
        will_write: bool,
    ) -> Result<Option<(Cipher, bool)>> {
        let roster = &assembly.roster;
        let (agreeing, others): (Vec<_>, Vec<_>) = assembly
            .members
            .values()
            .partition(|disk| disk.label.roster.envelope == roster.envelope);
        let paths = Vec::from_iter(agreeing.iter().map(|disk| plain(&disk.candidate.path)));
        let paths = paths.join(", ");
        let (envelope, passphrase) = match (&roster.envelope, self) {
            (None, _) if !others.is_empty() => refuse!(
                "the pool is encrypted, but its newest label has lost the key, and so was tampered \
                 with; unmount {paths} and try again"
            ),
            (None, Unlock::With(_)) => refuse!(
                "a key file was given, but this pool is not encrypted; if it should be, its disks \
                 were tampered with, and if not, leave the key file out"
            ),
            (Some(_), Unlock::Never) if will_write && others.len() >= agreeing.len() => refuse!(
                "the newest wrapped key is only on {paths}, and must be checked before it is \
                 copied; give --key-file, or mount the pool"
            ),
            (None, _) | (_, Unlock::Never) => return Ok(None),
            (Some(envelope), Unlock::With(passphrase)) => (envelope, passphrase.clone()),
            (Some(envelope), Unlock::Ask(ask)) => (envelope, ask()?),
        };
        match MasterKey::open(envelope, roster.pool, &passphrase) {
            Ok((master, is_lossy)) => Ok(Some((Cipher::new(&master, host.clone()), is_lossy))),
            Err(error) if others.is_empty() => Err(error),
            Err(error) => refuse!(
                "{error}. The newest wrapped key is only on {paths}; if `twillfs key change` did \
                 not put it there, unmount those disks and try again"
            ),
        }
    }
}

impl Pool {
    /// Whether the pool was opened by a passphrase that had lost characters, and still has that one.
    pub fn has_lossy_passphrase(&self) -> bool {
        self.lossy_envelope.is_some() && self.lossy_envelope == self.disks.roster().envelope
    }

    /// The pool's number, and its wrapped key.
    pub fn envelope(&self) -> Result<(u64, Bytes)> {
        let roster = self.disks.roster();
        let Some(envelope) = roster.envelope else {
            refuse!("this pool is not encrypted; only `twillfs create --encrypt` makes one that is")
        };
        Ok((roster.pool, envelope))
    }

    /// Puts `new`, which must wrap the same key, in the place of `old` in every label within reach.
    /// Returns the paths of the disks that keep an old one.
    pub fn change_envelope(&self, old: &Bytes, new: Bytes) -> Result<Vec<String>> {
        let committer = self.volume.lock()?;
        // With too many disks gone, this fails before anything has changed.
        self.disks.publish()?;
        if self.envelope()?.1 != old {
            refuse!("another command has changed the passphrase meanwhile; this one has not");
        }
        self.disks.edit(|roster| roster.envelope = Some(new));
        self.disks.publish().map_err(|error| {
            Error::Refused(format!(
                "keep both passphrases, since either may be the one that opens the pool: {error}"
            ))
        })?;
        let (members, absent) = (self.disks.staying_members(), self.disks.absent());
        drop(committer);
        let missed = members.iter().filter(|member| absent.contains(&member.id));
        let replaced = members.iter().filter_map(|member| member.predecessor.as_ref());
        let spares = self.check_spares();
        let all = missed.map(|member| &member.identity).chain(replaced).chain(&spares);
        Ok(all.map(|identity| plain(identity.path())).collect())
    }
}
