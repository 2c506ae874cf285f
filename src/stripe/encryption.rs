//! Encrypting data blocks as they enter the stripes, and decrypting them as they leave.
//!
//! Between the two, checksums, parity, the log and all repair see only ciphertext.

use bytes::Bytes;

use super::fetch::compute;
use super::record::{Stripe, ZERO_BLOCK, is_zero_block};
use super::{Address, Edit, Incoming, Load, Stripes};
use crate::code::Cell;
use crate::crypt::{BlockStamp, Cipher, Decryptor, Encryptor, Origin, Seat};
use crate::disk::BLOCK_BYTES;
use crate::error::{Damage, Error, Result};

/// A data block as its cell is to hold it.
#[derive(Clone)]
pub struct Stored {
    pub(super) bytes: Bytes,
    /// None in a pool that is not encrypted.
    pub(super) stamp: Option<BlockStamp>,
}

/// Takes in one batch of blocks. In a pool that is not encrypted, it leaves them as they are.
pub(super) struct Intake<'a>(Option<Encryptor<'a>>);

impl Address {
    fn seat(self) -> Seat {
        (self.band.0, self.block)
    }
}

impl Intake<'_> {
    pub fn block(&mut self, address: Address, origin: Origin, bytes: Bytes) -> Stored {
        let Some(encryptor) = &mut self.0 else { return Stored { bytes, stamp: None } };
        if is_zero_block(&bytes) {
            let stamp = Some(encryptor.encrypt_block(address.seat(), origin, &mut []));
            return Stored { bytes, stamp };
        }
        let mut bytes = bytes.to_vec();
        let stamp = Some(encryptor.encrypt_block(address.seat(), origin, &mut bytes));
        Stored { bytes: bytes.into(), stamp }
    }

    /// The same for the `blocks` of a new stripe, in one buffer. They replace those in `cells`.
    pub fn stripe(
        &mut self,
        stripe: &mut Stripe,
        blocks: &[Incoming<'_>],
        cells: &mut [Option<Bytes>],
    ) {
        let Some(encryptor) = &mut self.0 else { return };
        let (band, mut buffer) = (stripe.band.clone(), Gathered::with_room(blocks.len()));
        for (slot, (&cell, &(origin, block))) in
            band.code.data_cells().iter().zip(blocks).enumerate()
        {
            let message = if is_zero_block(block) { &mut [] } else { buffer.push(cell, block) };
            let seat = band.address(stripe.index, slot).seat();
            stripe.set_stamp(slot, &encryptor.encrypt_block(seat, origin, message));
        }
        buffer.scatter(cells);
    }
}

/// Copies of some cells, made to be changed in place.
struct Gathered {
    bytes: Vec<u8>,
    cells: Vec<usize>,
}

impl Gathered {
    fn with_room(blocks: usize) -> Gathered {
        let bytes = Vec::with_capacity(blocks * BLOCK_BYTES);
        Gathered { bytes, cells: Vec::with_capacity(blocks) }
    }

    fn push(&mut self, cell: usize, block: &[u8]) -> &mut [u8] {
        self.bytes.extend_from_slice(block);
        self.cells.push(cell);
        &mut self.bytes[(self.cells.len() - 1) * BLOCK_BYTES..]
    }

    fn scatter(self, cells: &mut [Option<Bytes>]) {
        let mut bytes = Bytes::from(self.bytes);
        self.cells.into_iter().for_each(|cell| cells[cell] = Some(bytes.split_to(BLOCK_BYTES)));
    }
}

impl Load {
    /// Decrypts those of `slots` that are at hand. Returns them, and the slots that fail.
    fn decrypt(
        &self,
        decryptor: &mut Decryptor<'_>,
        slots: impl Iterator<Item = usize>,
    ) -> (Gathered, Vec<usize>) {
        let Stripe { band, index, .. } = &self.stripe;
        let (mut buffer, mut forged) = (Gathered::with_room(self.wanted.len()), Vec::new());
        for slot in slots {
            let (cell, address) = (band.code.data_cells()[slot], band.address(*index, slot));
            let Some(block) = self.cells[cell].as_deref() else { continue };
            let message = if is_zero_block(block) { &mut [] } else { buffer.push(cell, block) };
            if decryptor.decrypt_block(address.seat(), message, &self.stripe.stamp(slot)).is_err() {
                forged.push(slot);
            }
        }
        (buffer, forged)
    }
}

impl Stored {
    /// As a Deferred record has it. That must not keep a large write buffer alive.
    pub(super) fn encode(&self) -> Bytes {
        [&self.bytes[..], self.stamp.as_ref().map_or(&[][..], |stamp| stamp)].concat().into()
    }
}

impl Edit<'_> {
    /// Whether blocks can be read only by those who know their origin.
    pub fn binds_blocks(&self) -> bool {
        self.stripes.is_encrypted()
    }
}

impl Stripes {
    pub(super) fn is_encrypted(&self) -> bool {
        self.store.secrecy().is_encrypted()
    }

    pub(super) fn intake(&self) -> Result<Intake<'_>> {
        Ok(Intake(self.store.secrecy().cipher()?.map(Cipher::encryptor).transpose()?))
    }

    pub(super) fn decode_stored(&self, mut bytes: Bytes) -> Result<Stored> {
        let rest =
            bytes.get(BLOCK_BYTES..).ok_or(Error::inconsistent("a deferred block is too short"))?;
        let stamp = match (self.is_encrypted(), rest) {
            (false, []) => None,
            (false, _) => return Err(Error::inconsistent("a deferred block is too long")),
            (true, _) => Some(
                rest.try_into()
                    .map_err(|_| Error::inconsistent("a deferred block has no whole stamp"))?,
            ),
        };
        bytes.truncate(BLOCK_BYTES);
        Ok(Stored { bytes, stamp })
    }

    pub(super) fn decrypt_block(
        &self,
        address: Address,
        origin: Origin,
        stored: Stored,
    ) -> Result<Bytes> {
        let Some(cipher) = self.store.secrecy().cipher()? else { return Ok(stored.bytes) };
        let (mut bytes, stamp) =
            (stored.bytes.to_vec(), stored.stamp.ok_or(Error::Damaged(Damage::Forgery))?);
        cipher.decryptor().decrypt_block(address.seat(), &mut bytes, &stamp)?;
        cipher
            .is_bound(address.seat(), origin, &stamp)
            .then(|| bytes.into())
            .ok_or(Error::Damaged(Damage::Forgery))
    }

    /// Turns the wanted blocks into plaintext. One that fails is lost, and healing will list it.
    pub(super) fn decrypt_wanted(&self, loads: &mut [Load]) {
        let cipher = match self.store.secrecy().cipher() {
            Ok(None) => return,
            Ok(Some(cipher)) => cipher,
            Err(_) => return loads.iter_mut().for_each(|load| load.cells.fill(None)),
        };
        let mut decryptor = cipher.decryptor();
        for load in loads {
            let band = load.stripe.band.clone();
            let data_cells = band.code.data_cells();
            let slot = |cell| data_cells.binary_search(cell).expect("only data cells are read");
            let (plaintext, forged) = load.decrypt(&mut decryptor, load.wanted.iter().map(slot));
            plaintext.scatter(&mut load.cells);
            for slot in forged {
                load.cells[data_cells[slot]] = None;
                load.is_forged = true;
                self.suspect(band.id, load.stripe.index);
            }
            // Such a block is sound, and somebody else's. There is nothing to heal.
            for (cell, origin) in load.wanted.iter().zip(load.origin.onwards()) {
                let (address, stamp) =
                    (band.address(load.stripe.index, slot(cell)), load.stripe.stamp(slot(cell)));
                if !cipher.is_bound(address.seat(), origin, &stamp)
                    && load.cells[*cell].take().is_some()
                {
                    log::error!("{address:?} was tampered with: it holds a block of another file");
                }
            }
        }
    }

    /// The blocks in use that pass their checksums and were not written with this pool's key.
    /// Without the key, none can be told.
    pub(super) fn forged_blocks(&self, load: &Load) -> Vec<Address> {
        let Ok(Some(cipher)) = self.store.secrecy().cipher() else { return Vec::new() };
        let Stripe { band, index, .. } = &load.stripe;
        let live = (0..band.code.data_cells().len()).filter(|&slot| load.stripe.is_live(slot));
        let (_, forged) = load.decrypt(&mut cipher.decryptor(), live);
        forged.into_iter().map(|slot| band.address(*index, slot)).collect()
    }

    /// Whether a stripe's data and parity disagree, and only the key could tell which is true. Its
    /// blocks are then listed as damaged, and a mount with the key looks at them again.
    pub(super) fn must_not_guess(&self, load: &Load) -> bool {
        self.store.secrecy().cipher().is_err() && !load.wrong_parity().is_empty()
    }

    /// Decodes the `forged` blocks from the rest of their stripe. If all then pass, it empties that
    /// list and returns their cells.
    pub(super) fn undo_forgery(
        &self,
        load: &mut Load,
        forged: &mut Vec<Address>,
    ) -> Vec<(Cell, Bytes)> {
        let band = load.stripe.band.clone();
        let cell =
            |at: &Address| band.code.data_cells()[(at.block % band.blocks_per_stripe()) as usize];
        let wanted = Vec::from_iter(forged.iter().map(cell));
        wanted.iter().for_each(|&cell| load.cells[cell] = None);
        let missing =
            Vec::from_iter((0..load.cells.len()).filter(|&cell| load.cells[cell].is_none()));
        let Some(schedule) = band.code.decode(&missing, &wanted) else { return Vec::new() };
        let mut cells = compute(&schedule, &load.cells);
        for (cell, block) in &mut cells {
            // No ciphertext is all zeros.
            if *block == ZERO_BLOCK {
                *block = ZERO_BLOCK.clone();
            }
            load.cells[*cell] = Some(block.clone());
        }
        if !self.forged_blocks(load).is_empty() {
            return Vec::new();
        }
        forged.clear();
        cells
    }
}
