//! A label with all that may follow its roster, as `docs/internals/format.md` gives it. It must never change.

use super::label::{Identity, Label, Roster};
use super::{DiskId, Features, Member, Role, Spare};

#[test]
fn metadata_disks_spares_and_the_envelope_follow_the_roster_in_that_order() {
    let identity = |serial, path: &str| Identity::new(serial, path.as_ref());
    let members = vec![
        Member::new(DiskId(0), identity(20, "a"), 30),
        Member { role: Role::Metadata, ..Member::new(DiskId(3), identity(21, "b"), 31) },
    ];
    let spares = vec![
        Spare { identity: identity(22, "c"), role: Role::Data, capacity_bytes: 32 },
        Spare { identity: identity(23, "d"), role: Role::Metadata, capacity_bytes: 33 },
    ];
    let roster = Roster {
        pool: 9,
        epoch: 8,
        next_disk: 4,
        members,
        root: "r".into(),
        spares,
        envelope: Some("key".into()),
        ..Roster::default()
    };
    let label = Label { serial: 20, roster };
    let golden = [
        &[20, 9, 8, 0, 0, 4, 2][..],
        &[0, 20, 1, b'a', 0, 0, 0, 0, 0, 30, 0, 0, 0],
        &[3, 21, 1, b'b', 0, 0, 0, 0, 0, 31, 0, 0, 0],
        &[1, b'r'],
        &[1, 3],
        &[2, 22, 1, b'c', 0, 32, 23, 1, b'd', 1, 33],
        b"\x03key",
    ]
    .concat();
    let (mut body, flags) = (Vec::new(), 1 << 1 | 1 << 5 | 1 << 9);
    label.encode_body(&mut body);
    assert_eq!((&body, label.roster.flags().bits()), (&golden, flags));
    assert_eq!(Label::decode_body(&golden, Features::from_bits(flags).unwrap()), Some(label));
}
