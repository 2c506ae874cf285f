//! Names: how they are read, what is refused, and that their meaning on disk never changes.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::Xxh3;

use super::*;
use crate::code::{CellKind, CodeError, MAX_DISKS};

/// A failure here means that existing pools would be misread. A figure may change only when its
/// code gains a disk count.
#[test]
fn every_built_in_code_keeps_its_meaning() {
    let mut digests: BTreeMap<String, Xxh3> = BTreeMap::new();
    for code in codes_on(2..=MAX_DISKS) {
        let name = code.name().to_string();
        assert_eq!(name.parse().as_ref(), Ok(code.name()));
        let mut words = vec![code.columns(), code.rows(), code.tolerance()];
        words.extend(code.metadata_columns().unwrap_or_default());
        for cell in 0..code.rows() * code.columns() {
            match code.kind(cell) {
                CellKind::Data => {
                    words.push(code.touched_parity(cell).len());
                    words.extend(code.touched_parity(cell));
                }
                CellKind::Parity => words.push(0xffff),
                CellKind::Unused => words.push(0xfffe),
            }
        }
        let bytes: Vec<u8> = words.iter().flat_map(|&word| (word as u16).to_le_bytes()).collect();
        let family = name.split(':').next().unwrap();
        digests.entry(family.to_owned()).or_default().update(&bytes);
    }
    let digests: Vec<String> =
        digests.iter().map(|(family, hash)| format!("{family} {:016x}", hash.digest())).collect();
    assert_eq!(
        digests,
        [
            "cauchy 177cef19f35d5f40",
            "cyclic dc738881e112cb70",
            "dh1 748f33faf679e4a2",
            "dh2 2dc871d2997e494b",
            "evenodd 9b90aad3924b45da",
            "grid 7366ee17a88b6b65",
            "hdp 2d4c447f7511762f",
            "rdp 9dfcc99d8e4b6ce3",
            "star 1e18bf92860b90d7",
            "xcode 52d3344f106d6b6b",
            "xor 907d86f0fc6369ce"
        ]
    );
}

#[test]
fn a_vector_has_one_stored_spelling() {
    for text in ["p10122", "p 1 0 1 2 2", "p, 1, 0, 1, 2, 2", "2,2,p,1,0,1"] {
        let name: CodeName = format!("cyclic:{text}").parse().unwrap();
        assert_eq!(name.to_string(), "cyclic:p,1,0,1,2,2");
    }
}

#[test]
fn ordinary_spellings_give_the_stored_name() {
    for (typed, stored) in [
        ("EVENODD", "evenodd"),
        ("Even-Odd", "evenodd"),
        ("X-Code", "xcode"),
        ("x_code", "xcode"),
        ("HDP Code", "hdp"),
        (" DH-1 ", "dh1"),
        ("grid:2X2", "grid:2x2"),
        ("Grid:2 × 3", "grid:2x3"),
        ("grid3x2", "grid:3x2"),
        ("Cauchy 5", "cauchy:5"),
        ("cauchy-06", "cauchy:6"),
        ("Cyclic:P110", "cyclic:p,1,1,0"),
    ] {
        assert_eq!(typed.parse::<CodeName>().unwrap().to_string(), stored);
    }
}

fn refusal(name: &str, disks: usize) -> String {
    name.parse().and_then(|name| Code::get(&name, disks)).unwrap_err().to_string()
}

#[test]
fn a_count_that_does_not_fit_is_refused_with_those_that_do() {
    assert_eq!(
        refusal("grid:3x3", 9),
        "grid:3x3 does not fit 9 disks: it takes 15 or 16 disks; \
         with 9 disks use xor, evenodd, rdp, cyclic, star, grid:2x2, cauchy:4, cauchy:5 or \
         cauchy:6"
    );
    assert!(refusal("dh1", 6).contains("it takes 5, 7, 11, 13, "));
    assert!(refusal("evenodd", 2).ends_with("it takes 3 to 128 disks; with 2 disks use xor"));
    assert!(refusal("xor", 0).contains("it takes 2 to 128 disks"));
    assert!(refusal("cyclic:p110", 5).contains("it takes 4 disks"));
    assert!(refusal("hdp", usize::MAX).ends_with("the limit is 128"));
    assert!(refusal("cauchy:6", 6).contains("it takes 7 to 128 disks"));
    assert_eq!(CodeName::default_for(4), Ok(CodeName::Cauchy(4)));
    assert_eq!(CodeName::default_for(7), Err(CodeError::UnknownParity(7)));
}

#[test]
fn malformed_names_are_refused() {
    let long = format!("cyclic:p,1,1{}", ",0".repeat(MAX_DISKS));
    for (name, complaint) in [
        ("", "no code named"),
        ("raid6", "no code named"),
        ("code", "no code named"),
        ("grid:1 0x2", "not a grid"),
        ("grid", "not a grid"),
        ("grid:1x5", "not a grid"),
        ("grid:11x11", "not a grid"),
        ("grid:4294967296x4294967296", "not a grid"),
        ("cauchy", "not a Cauchy code"),
        ("cauchy:3", "not a Cauchy code"),
        ("cauchy:7", "not a Cauchy code"),
        ("cyclic:", "too few"),
        (&long, "too many"),
        ("cyclic:0110", "no p"),
        ("cyclic:pp11", "stray"),
        ("cyclic:p11é", "stray"),
        ("cyclic:p,1,1,99999999999", "stray"),
        ("cyclic:p111", "exactly twice"),
        ("cyclic:p220", "exactly twice"),
        ("cyclic:p000", "no room"),
    ] {
        assert!(refusal(name, 4).contains(complaint), "{name}: {}", refusal(name, 4));
    }
}

#[test]
fn any_accepted_vector_survives_every_pair() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..400 {
        let disks = random.usize(4..=12);
        let mut symbols = vec!["p".to_owned()];
        let pair_count = random.usize(1..=(disks - 1) / 2);
        symbols.extend((2..2 * pair_count + 2).map(|index| (index / 2).to_string()));
        symbols.resize(disks, "0".to_owned());
        random.shuffle(&mut symbols);
        let name = format!("cyclic:{}", symbols.join(",")).parse().unwrap();
        match Code::get(&name, disks) {
            Ok(code) => {
                assert!(subsets(disks, 2).iter().all(|lost| code.survives(lost)), "{name}");
                accepted += 1;
            }
            Err(error) => {
                assert!(matches!(error, CodeError::FatalPair { .. }), "{name}: {error}");
                refused += 1;
            }
        }
    }
    assert!(accepted > 50 && refused > 50);
}

#[test]
#[should_panic(expected = "length of cell")]
fn a_short_buffer_is_never_overrun() {
    let code = code("xor", 3);
    run(code.encode(), &mut vec![vec![0; 4096], vec![0; 4096], vec![0; 64]]);
}
