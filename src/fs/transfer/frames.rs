//! A stream's frames. Each one's checksum is seeded with the one before, so none can be dropped,
//! repeated or moved.

use std::io::{ErrorKind, Read};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::failure::{Failure, Result};
use super::stream::{Header, ITEM_BLOCKS, Item, Position};
use crate::codec;
use crate::volume::BLOCK_BYTES;

pub const MAGIC: [u8; 8] = *b"TWILLSND";
const VERSION: u32 = 1;

const MOST_DATA_BYTES: usize = ITEM_BLOCKS as usize * BLOCK_BYTES;
const MOST_ITEM_BYTES: usize = 128 << 10;
/// With the largest attribute after them, a frame's items are still within their limit.
const ENOUGH_ITEM_BYTES: usize = 32 << 10;
/// The lengths of the data and of the items.
const LENGTHS_BYTES: usize = 8;

pub struct Frame {
    pub items: Vec<Item>,
    pub data: Bytes,
}

/// Gathers items, and hands over each frame as it fills.
pub struct Writer<'a> {
    /// Takes a buffer and how much of it is the stream's, and gives back any buffer to use next.
    emit: &'a mut dyn FnMut(Vec<u8>, usize) -> std::io::Result<Vec<u8>>,
    /// Room for the lengths, then the data. Files are read straight into it.
    buffer: Vec<u8>,
    data_bytes: usize,
    items: Vec<u8>,
    count: u64,
    checksum: u64,
}

pub struct Reader<R> {
    input: R,
    checksum: u64,
}

/// One hash would need the parts side by side in memory.
fn checksum(before: u64, parts: [&[u8]; 3]) -> u64 {
    parts.into_iter().fold(before, XxHash3_64::oneshot_with_seed)
}

impl<'a> Writer<'a> {
    pub fn begin(
        emit: &'a mut dyn FnMut(Vec<u8>, usize) -> std::io::Result<Vec<u8>>,
        header: &Header,
        position: &Position,
    ) -> Result<Writer<'a>> {
        let start = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        let length = start.len();
        let buffer = emit(start, length)?;
        let mut writer =
            Writer { emit, buffer, data_bytes: 0, items: Vec::new(), count: 0, checksum: 0 };
        writer.seal(&codec::encode(&(header, position))).map(|()| writer)
    }

    /// Room for `bytes` of data, with anything in it. It stays in this frame until `flush_if_full`.
    pub fn room(&mut self, bytes: usize) -> Result<&mut [u8]> {
        if self.data_bytes + bytes > MOST_DATA_BYTES {
            self.flush()?;
        }
        let start = LENGTHS_BYTES + self.data_bytes;
        self.lengthen(start + bytes);
        Ok(&mut self.buffer[start..start + bytes])
    }

    /// Makes the first `bytes` of the last `room` part of the frame.
    pub fn keep(&mut self, bytes: usize) {
        self.data_bytes += bytes;
    }

    pub fn push(&mut self, item: &Item) {
        codec::encode_into(item, &mut self.items);
        self.count += 1;
    }

    pub fn put(&mut self, item: &Item) -> Result<()> {
        self.push(item);
        self.flush_if_full()
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        let is_full = self.items.len() >= ENOUGH_ITEM_BYTES || self.data_bytes == MOST_DATA_BYTES;
        if is_full { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let list = [&codec::encode(&self.count)[..], &self.items].concat();
        self.items.clear();
        self.count = 0;
        self.seal(&list)
    }

    fn seal(&mut self, items: &[u8]) -> Result<()> {
        let data_bytes = std::mem::take(&mut self.data_bytes);
        let lengths = [data_bytes, items.len()].map(|length| (length as u32).to_le_bytes());
        let data = LENGTHS_BYTES..LENGTHS_BYTES + data_bytes;
        let end = data.end + items.len() + size_of::<u64>();
        self.lengthen(end);
        let lengths = lengths.as_flattened();
        self.checksum = checksum(self.checksum, [lengths, &self.buffer[data.clone()], items]);
        self.buffer[..data.start].copy_from_slice(lengths);
        self.buffer[data.end..end].copy_from_slice(&[items, &self.checksum.to_le_bytes()].concat());
        self.buffer = (self.emit)(std::mem::take(&mut self.buffer), end)?;
        Ok(())
    }

    fn lengthen(&mut self, bytes: usize) {
        self.buffer.resize(self.buffer.len().max(bytes), 0);
    }
}

impl<R: Read> Reader<R> {
    /// Reads up to the first item: the header, and the position after which this stream begins.
    pub fn begin(mut input: R) -> Result<(Reader<R>, Header, Position)> {
        let mut magic = [0; MAGIC.len()];
        match input.read_exact(&mut magic) {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error.into()),
            Ok(()) if magic == MAGIC => {}
            _ => return Err(Failure::Foreign),
        }
        let mut reader = Reader { input, checksum: 0 };
        match u32::from_le_bytes(reader.array()?) {
            VERSION => {}
            0 => return Err(Failure::Damaged),
            version => return Err(Failure::Newer(version)),
        }
        let (_, bytes) = reader.parts()?;
        let (header, position) =
            codec::decode(&bytes).map_err(|_| Failure::Unsound("a header that is none"))?;
        Ok((reader, header, position))
    }

    pub fn frame(&mut self) -> Result<Frame> {
        let (data, items) = self.parts()?;
        let items = codec::decode(&items).map_err(|_| Failure::Unsound("an item that is none"))?;
        Ok(Frame { items, data: data.into() })
    }

    fn parts(&mut self) -> Result<(Vec<u8>, Vec<u8>)> {
        let lengths = [self.array()?, self.array()?];
        let [data_bytes, item_bytes] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        if data_bytes > MOST_DATA_BYTES || item_bytes > MOST_ITEM_BYTES {
            return Err(Failure::Damaged);
        }
        let (mut data, mut items) = (vec![0; data_bytes], vec![0; item_bytes]);
        self.input.read_exact(&mut data)?;
        self.input.read_exact(&mut items)?;
        self.checksum = checksum(self.checksum, [lengths.as_flattened(), &data, &items]);
        if self.checksum != u64::from_le_bytes(self.array()?) {
            return Err(Failure::Damaged);
        }
        Ok((data, items))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}
