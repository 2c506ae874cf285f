//! An increment costs what changed, however much the pool holds.

use super::*;
use crate::disk::sim::SimHost;
use crate::fs::RenameMode;

/// For the same change in a pool of so many files: the stream's length, and the bytes of the index
/// that each side reads with nothing cached.
fn cost_among(files: usize) -> (usize, [u64; 2]) {
    let mut source = Site::sized("evenodd", &[LARGE_DISK; 6]);
    let mut target = Site::on(SimHost::new(2), &creation("xor"), &[LARGE_DISK; 3]);
    source.put("large", 6 * MIB);
    let directory = source.make(ROOT, "directory", Kind::Directory);
    (0..files).for_each(|number| _ = source.make(directory, &number.to_string(), Kind::File));
    source.take("one");
    target.receive(&source.stream("one", None), PLAIN).unwrap();
    source.write("large", 2 * MIB + 1, MIB);
    source
        .fs
        .rename(ROOT, "directory".as_ref(), ROOT, "new".as_ref(), RenameMode::Replace)
        .unwrap();
    source.take("two");
    source.remount();
    target.remount();

    let mut stream = Vec::new();
    let sending = source.cost(|source| stream = source.stream("two", Some("one")));
    let receiving = target.cost(|target| drop(target.receive(&stream, PLAIN).unwrap()));
    assert!(sending.bands.read_bytes < 2 * MIB as u64);
    // Landing moves no data: this is the stream and its parity.
    assert!(receiving.bands.written_bytes < 7 * MIB as u64 / 4 && receiving.bands.reads == 0);
    assert!(target.read("large").unwrap() == source.files["large"]);
    let all =
        source.cost(|source| drop(source.fs.measure_stream(&source.order("two", None, None), &())));
    assert!(all.index.read_bytes > 10 * files as u64, "a walk would be seen");
    let estimate = source.fs.measure_stream(&source.order("two", Some("one"), None), &()).unwrap();
    assert!(estimate.abs_diff(stream.len() as u64) < KIB as u64);
    (stream.len(), [sending, receiving].map(|cost| cost.index.read_bytes))
}

#[test]
fn a_mebibyte_and_a_renamed_directory_cost_the_same_in_a_pool_of_any_size() {
    let [few, many] = [2_000, 20_000].map(cost_among);
    println!("among few files: {few:?}; among many: {many:?}");
    assert!(many.0 < MIB + 2 * BLOCK && many.0.abs_diff(few.0) < 16);
    // The records that change lie in more leaves once there are more, up to one for each.
    assert!((0..2).all(|side| many.1[side] <= 3 * few.1[side]));
}
