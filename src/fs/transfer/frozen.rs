//! What `docs/internals/stream.md` says of bytes that no fixture holds. These must never change.

use serde_bytes::ByteBuf;
use siphasher::sip::SipHasher13;

use super::check::Balance;
use super::stream::{APPEND_ONLY, Facts, IMMUTABLE, Item};
use crate::codec;
use crate::fs::records::{Inode, Target};
use crate::fs::{Kind, NewInode, Owner, ROOT, Timestamp};

#[track_caller]
fn assert_pinned(item: Item, bytes: &[u8]) {
    assert_eq!(codec::encode(&item), bytes);
    assert_eq!(codec::decode(bytes), Ok(item));
}

#[test]
fn flags_and_devices_have_the_documented_bytes() {
    let time = |seconds, nanoseconds| Timestamp { seconds, nanoseconds };
    let cases = [
        (Kind::File, 0, IMMUTABLE, 0, &[0][..], 1),
        (Kind::File, 0, APPEND_ONLY, 0, &[0], 2),
        (Kind::Directory, 0, IMMUTABLE | APPEND_ONLY, 1, &[0], 3),
        (Kind::CharacterDevice, 0x103, 0, 5, &[251, 3, 1], 0),
        (Kind::BlockDevice, 0x10_0802, 0, 6, &[252, 2, 8, 0x10, 0], 0),
    ];
    for (kind, device, flags, kind_byte, device_bytes, flags_byte) in cases {
        let facts = Facts {
            kind,
            permissions: 0o644,
            uid: 20,
            gid: 21,
            names: 1,
            size_bytes: 0,
            device,
            parent: 22,
            generation: 23,
            flags,
            accessed: time(-1, 24),
            modified: time(2, 25),
            changed: time(3, 26),
            link: ByteBuf::new(),
        };
        let before = [0, 9, 1, kind_byte, 251, 0xa4, 1, 20, 21, 1, 0];
        let after = [22, 23, flags_byte, 1, 24, 4, 25, 6, 26, 0];
        let item = Item::File { number: 9, facts: Some(facts) };
        assert_pinned(item, &[&before[..], device_bytes, &after].concat());
    }
}

#[test]
fn a_removed_attribute_and_an_empty_one_have_the_documented_bytes() {
    let item = |value| Item::Xattr { name: ByteBuf::from("user.a"), value };
    assert_pinned(item(None), b"\x01\x06user.a\x00");
    assert_pinned(item(Some(ByteBuf::new())), b"\x01\x06user.a\x01\x00");
}

#[test]
fn the_staged_sum_is_the_documented_one() {
    let hash = |words: [u64; 3]| {
        let key = b"\x05\0\0\0\0\0\0\0\x06\0\0\0\0\0\0\0";
        i128::from(SipHasher13::new_with_key(key).hash(words.map(u64::to_le_bytes).as_flattened()))
    };
    let inode = |kind, parent, links| {
        let new = NewInode::new(kind, 0o755, Owner { uid: 0, gid: 0 });
        Inode { links, ..Inode::new(&new, parent, 0, Timestamp::default()) }
    };
    let mut balance = Balance::new((5, 6));
    balance.count_entry(7, Target { inode: 8, kind: Kind::Directory }, 1);
    balance.count_entry(7, Target { inode: 9, kind: Kind::Symlink }, -1);
    balance.count_inode(10, &inode(Kind::File, 7, 3), 1);
    balance.count_inode(11, &inode(Kind::Directory, 7, 4), -1);
    balance.count_inode(ROOT, &inode(Kind::Directory, ROOT, 2), 1);
    let sum = hash([8, 1, 7]) - hash([9, 2, 0]) - 3 * hash([10, 0, 0]) + hash([11, 1, 7]);
    assert_eq!(codec::encode(&balance), codec::encode(&(5u64, 6u64, sum)));
    let wide = [&[254, 1][..], &[0; 7], &[2], &[0; 7]].concat();
    assert_eq!(codec::encode(&(-1 - (1i128 << 64))), wide);
}
