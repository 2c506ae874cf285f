//! Blocks to zstd frames and back. No I/O.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

use crate::error::{Error, Result};
use crate::volume::BLOCK_BYTES;

const SAMPLE_BYTES: usize = 512;
/// Fewer frames than this do not pay for starting a thread.
const FRAMES_PER_THREAD: usize = 4;

/// What is to become one frame.
pub(super) struct Input<'a> {
    pub blocks: Vec<&'a [u8]>,
    pub level: u8,
    /// A longer frame is not wanted.
    pub most_blocks: usize,
}

pub(super) struct Frame {
    pub bytes: u32,
    /// The last ends in zeros.
    pub blocks: Vec<Bytes>,
}

/// Whether a sample's bytes are so evenly spread that compressing is not worth a try. Half of it is
/// the same part of each block, so that blocks which repeat are noticed too.
pub(super) fn looks_random(blocks: &[&[u8]]) -> bool {
    let (mut counts, mut pairs, each) = ([0u16; 256], 0, SAMPLE_BYTES / 2 / blocks.len());
    let parts = blocks.iter().enumerate().flat_map(|(index, block)| {
        let wandering = (index * 1237 + 3000) % (BLOCK_BYTES - 2 * each);
        [&block[..each], &block[each + wandering..][..each]]
    });
    for &byte in parts.flatten() {
        pairs += usize::from(counts[usize::from(byte)]);
        counts[usize::from(byte)] += 1;
    }
    // In noise, one pair of bytes in 256 is alike.
    let taken = 2 * each * blocks.len();
    pairs * 256 < taken * (taken - 1) / 2 * 5 / 4
}

/// A frame for each input that has one short enough, made by up to `cores` threads.
pub(super) fn compress(inputs: &[Input<'_>], cores: usize) -> Vec<Option<Frame>> {
    let frames = Vec::from_iter(inputs.iter().map(|_| OnceLock::new()));
    let next = AtomicUsize::new(0);
    let work = || {
        let (mut compressor, mut joined) = (Compressor::default(), Vec::new());
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for index in indices.take_while(|&index| index < inputs.len()) {
            if let Some(frame) = compress_one(&mut compressor, &mut joined, &inputs[index]) {
                frames[index].get_or_init(|| frame);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..cores.min(inputs.len() / FRAMES_PER_THREAD) {
            // If it cannot be started, the others do its share.
            let _ = thread::Builder::new().name("compress".into()).spawn_scoped(scope, work);
        }
        if !inputs.is_empty() {
            work();
        }
    });
    frames.into_iter().map(OnceLock::into_inner).collect()
}

fn compress_one(
    compressor: &mut Compressor<'_>,
    joined: &mut Vec<u8>,
    input: &Input<'_>,
) -> Option<Frame> {
    joined.clear();
    input.blocks.iter().for_each(|block| joined.extend_from_slice(block));
    compressor.set_compression_level(input.level.into()).ok()?;
    compressor.include_checksum(true).ok()?;
    let mut frame = compressor.compress(joined).ok()?;
    let (bytes, count) = (frame.len() as u32, frame.len().div_ceil(BLOCK_BYTES));
    if count > input.most_blocks {
        return None;
    }
    frame.resize(count * BLOCK_BYTES, 0);
    let mut padded = Bytes::from(frame.into_boxed_slice());
    Some(Frame { bytes, blocks: (0..count).map(|_| padded.split_to(BLOCK_BYTES)).collect() })
}

/// The blocks of a frame, which must have just so many.
pub(super) fn decompress(frame: &[u8], blocks: usize) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(blocks * BLOCK_BYTES);
    match Decompressor::default().decompress_to_buffer(frame, &mut bytes) {
        Ok(length) if length == blocks * BLOCK_BYTES => Ok(bytes.into()),
        _ => Err(Error::inconsistent("a chunk does not decompress")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn input(bytes: &[u8]) -> Input<'_> {
        Input { blocks: bytes.chunks(BLOCK_BYTES).collect(), level: 3, most_blocks: 28 }
    }

    #[test]
    fn a_wrong_length_or_a_changed_byte_is_an_error_and_never_other_data() {
        let text = Vec::from_iter((0..).flat_map(|n| format!("{n}\n").into_bytes()).take(8192));
        let frame = compress(&[input(&text)], 1).pop().flatten().unwrap();
        let frame = &frame.blocks.concat()[..frame.bytes as usize];
        assert_eq!(decompress(frame, 2).unwrap(), text);
        assert!([0, 1, 3].iter().all(|&blocks| decompress(frame, blocks)
            == Err(Error::inconsistent("a chunk does not decompress"))));
        for index in 0..frame.len() {
            assert_eq!(
                decompress(&frame[..index], 2),
                Err(Error::inconsistent("a chunk does not decompress"))
            );
            let mut changed = frame.to_vec();
            changed[index] ^= 1 << (index % 8);
            assert!(decompress(&changed, 2).ok().is_none_or(|found| found == text));
        }
    }

    #[test]
    fn noise_is_told_from_text_and_from_noise_that_repeats() {
        let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), vec![0; 32 * BLOCK_BYTES]);
        for blocks in 1..=32 {
            rng.fill(&mut noise);
            assert!(looks_random(&input(&noise[..blocks * BLOCK_BYTES]).blocks));
            let letters = Vec::from_iter(noise.iter().map(|byte| byte / 4));
            assert!(!looks_random(&input(&letters[..blocks * BLOCK_BYTES]).blocks));
        }
        assert!(!looks_random(&[&noise[..BLOCK_BYTES]; 4]));
        assert!(compress(&[input(&noise)], 1)[0].is_none());
        noise.chunks_mut(BLOCK_BYTES).for_each(|page| page[3000..].fill(0));
        assert!(!looks_random(&input(&noise).blocks));
    }

    #[test]
    fn frames_come_in_order_from_any_number_of_threads() {
        let all = Vec::from_iter((0..40).map(|byte| vec![byte; 2 * BLOCK_BYTES]));
        let frames = compress(&Vec::from_iter(all.iter().map(|bytes| input(bytes))), 5);
        for (frame, bytes) in frames.into_iter().map(Option::unwrap).zip(&all) {
            assert_eq!(decompress(&frame.blocks[0][..frame.bytes as usize], 2).unwrap(), bytes);
        }
    }
}
