//! The race of a `create` with a landing. `simulation/scenarios/transfers` has the rest.

use super::*;
use crate::fs::transfer::{Order, Terms};

#[test]
fn a_number_that_was_taken_before_a_landing_is_not_used_after_it() {
    let (source, target, mut stream) = (Fixture::new(), Fixture::new(), Vec::new());
    let number = target.next_inode().unwrap();
    assert_eq!(source.add(ROOT, "file", Kind::File), number);
    let snapshot = source.take_snapshot(source.new_label("one", None)).unwrap().id;
    let mut keep = |buffer: Vec<u8>, length| {
        stream.extend_from_slice(&buffer[..length]);
        Ok(buffer)
    };
    source.send(&Order { snapshot, base: None, bookmark: None }, &mut keep).unwrap();
    target.receive(&stream[..], Terms::default(), &()).unwrap();
    let new = NewInode::new(Kind::Fifo, 0o600, OWNER);
    assert_eq!(errno(target.new_inode(&mut target.begin(), ROOT, number, &new)), libc::EROFS);
}
