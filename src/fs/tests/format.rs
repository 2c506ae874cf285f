//! The bytes of every record, as `docs/internals/format-files.md` gives them. These must never change.

use serde_bytes::ByteBuf;
use twox_hash::XxHash3_64;

use super::*;
use crate::fs::records::{Bucket, Target, hashed_key, name_key, orphan_key, symlink_key};
use crate::meta::Key;

#[test]
fn an_inode_has_the_documented_bytes() {
    let time = |seconds, nanoseconds| Timestamp { seconds, nanoseconds };
    let inode = Inode {
        kind: Kind::Directory,
        permissions: 0o755,
        uid: 1000,
        gid: 100,
        links: 2,
        size_bytes: 3,
        blocks: 4,
        device: 5,
        parent: 6,
        generation: 7,
        xattr_list_bytes: 8,
        accessed: time(-1, 9),
        modified: time(1_700_000_000, 0),
        changed: time(10, 11),
    };
    let golden = [
        [1, 251, 0xed, 0x01, 251, 0xe8, 0x03, 100, 2, 3, 4, 5, 6, 7, 8].as_slice(),
        &[1, 9, 252, 0x00, 0xe2, 0xa7, 0xca, 0, 20, 11],
    ]
    .concat();
    assert_eq!(codec::encode(&inode), golden);
    assert_eq!(codec::decode::<Inode>(&golden).unwrap(), inode);
}

#[test]
fn kinds_keep_their_numbers() {
    use Kind::*;
    let kinds = [File, Directory, Symlink, Fifo, Socket, CharacterDevice, BlockDevice];
    assert_eq!(codec::encode(&kinds), [0, 1, 2, 3, 4, 5, 6][..]);
}

#[test]
fn names_keep_their_hash() {
    let fs = Fixture::new();
    let (volume, salted) = (fs.volume(), XxHash3_64::oneshot_with_seed);
    assert_eq!(volume.hash_name(9, b"user.a"), salted(volume.salt(), b"user.a"));
    let name_key = |table, inode, name, salt| hashed_key(table, inode, salted(salt, name));
    // XXH3 of no bytes with seed 0 is 0x2d06800538d394c2.
    assert_eq!(
        name_key(Table::Entry, 9, &b""[..], 0),
        Key::new(Table::Entry, 9, 0x1683_4002_9c69_ca61)
    );
    assert_eq!(name_key(Table::Xattr, 9, &b"user.a"[..], 42).minor, 0x2937_9102_3014_bf55);
}

#[test]
fn operations_store_the_documented_records() {
    let fs = Fixture::new();
    let stored = |key| fs.volume().get(key).unwrap().unwrap().to_vec();
    let bucket = |table, inode, name: &[u8]| stored(name_key(table, inode, name, fs.volume()));
    let link = fs.symlink(ROOT, os("ab"), os("../c"), OWNER).unwrap().inode;
    fs.set_xattr(link, os("trusted.a"), b"xyz", XattrMode::Any).unwrap();

    assert_eq!(stored(INODE_COUNTER_KEY), [251, 0x02, 0x04]);
    assert_eq!(bucket(Table::Entry, ROOT, b"ab"), b"\x01\x02ab\x02\x02");
    assert_eq!(bucket(Table::Xattr, link, b"trusted.a"), b"\x01\x09trusted.a\x03xyz");
    assert_eq!(stored(symlink_key(link)), b"../c");
    fs.hold(link).unwrap();
    fs.unlink(ROOT, os("ab")).unwrap();
    assert_eq!(stored(orphan_key(link)), b"");
}

#[test]
fn names_with_one_hash_share_a_bucket() {
    let fs = Fixture::new();
    let twin: Bucket<Target> =
        vec![(ByteBuf::from("twin"), Target { inode: 77, kind: Kind::Fifo })];
    let mut change = Change::default();
    change.put(name_key(Table::Entry, ROOT, b"a", fs.volume()), codec::encode(&twin));
    fs.volume().apply(change).unwrap();

    assert_eq!(errno(fs.lookup(ROOT, os("a"))), libc::ENOENT);
    let file = fs.add(ROOT, "a", Kind::File);
    assert_eq!(fs.lookup(ROOT, os("a")).unwrap().inode, file);
    let entries = fs.read_directory(ROOT, 0, 1).unwrap();
    assert_eq!(fs.read_directory(ROOT, entries[0].cookie, 1).unwrap().last(), Some(&entries[1]));
    assert_eq!(fs.read_directory(ROOT, entries[1].cookie, 1).unwrap(), []);
    fs.unlink(ROOT, os("a")).unwrap();
    assert_eq!(fs.names(ROOT), ["twin"]);
}

#[test]
fn times_before_1970_and_at_the_extremes_convert_exactly() {
    for (seconds, nanoseconds) in [(-1, 1), (-2, 0), (i64::MIN, 0), (i64::MAX, 999_999_999)] {
        let time = Timestamp { seconds, nanoseconds };
        assert_eq!(Timestamp::from(std::time::SystemTime::from(time)), time);
    }
}
