//! Values to bytes and back. The only user of bincode, which is unmaintained.

use bincode::config::standard;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

pub fn encode<T: Serialize>(value: &T) -> Bytes {
    let mut bytes = Vec::with_capacity(64);
    encode_into(value, &mut bytes);
    bytes.into_boxed_slice().into()
}

/// Appends the encoding of `value` to `bytes`.
pub fn encode_into<T: Serialize>(value: &T, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, standard())
        .expect("stored types have a known length, and a Vec takes any");
}

/// Decodes all of `bytes`. A false length in them cannot cause an allocation far beyond their size.
pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T> {
    let value = take(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err(Error::inconsistent("a record is too long")) }
}

/// The same for a value at the front of `bytes`, which it moves past.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T> {
    // The limit must be a constant, and counts a one-byte number as up to sixteen.
    match bytes.len() {
        ..0x4000 => decode_within::<T, 0x4_0000>(bytes),
        0x4000..0x10_0000 => decode_within::<T, 0x100_0000>(bytes),
        _ => decode_within::<T, { u32::MAX as usize }>(bytes),
    }
}

fn decode_within<'a, T: Deserialize<'a>, const LIMIT: usize>(bytes: &mut &'a [u8]) -> Result<T> {
    let decoded = bincode::serde::borrow_decode_from_slice(bytes, standard().with_limit::<LIMIT>());
    let (value, used) = decoded.map_err(|_| Error::inconsistent("a record cannot be decoded"))?;
    *bytes = &bytes[used..];
    Ok(value)
}

/// Takes an unsigned integer off the front of `bytes`, for loops in which serde is too slow.
#[inline]
pub fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        let (head, rest) = bytes.split_first_chunk()?;
        *bytes = rest;
        Some(*head)
    }
    match take(bytes)? {
        [small @ ..251] => Some(small.into()),
        [251] => take(bytes).map(u16::from_le_bytes).map(u64::from),
        [252] => take(bytes).map(u32::from_le_bytes).map(u64::from),
        [253] => take(bytes).map(u64::from_le_bytes),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_the_documented_one() {
        let value = (7u8, 250u32, 251u32, 1u64 << 32, -2i64, Some(true), Bytes::from("ab"));
        let golden = [7, 250, 251, 251, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0, 3, 1, 1, 2, 97, 98];
        assert_eq!(encode(&value), golden[..]);
        assert_eq!(decode(&golden), Ok(value));
    }

    #[test]
    fn numbers_are_taken_as_they_are_encoded() {
        for number in [0, 250, 251, 0xffff, 0x1_0000, 0xffff_ffff, 1 << 32, u64::MAX] {
            let encoded = encode(&(number, 9u8));
            let mut rest = &encoded[..];
            assert_eq!((take_number(&mut rest), rest), (Some(number), &[9][..]));
            assert_eq!(take_number(&mut &encoded[..encoded.len() - 2]), None);
        }
    }

    #[test]
    fn false_lengths_and_spare_bytes_are_errors() {
        assert_eq!(
            decode::<Bytes>(&[253, 0, 0, 0, 0, 0, 1, 0, 0]),
            Err(Error::inconsistent("a record cannot be decoded"))
        );
        assert_eq!(decode::<u8>(&[1, 2]), Err(Error::inconsistent("a record is too long")));
    }
}
