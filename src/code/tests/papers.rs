//! The codewords, update costs and XOR counts that the codes' authors give.

use super::recovery::locate;
use super::*;
use crate::code::{CodeError, Located, xor_into};

/// Reads rows of one-bit cells.
fn codeword(text: &str) -> Stripe {
    let rows: Vec<&[u8]> = text.split(' ').map(str::as_bytes).collect();
    let column = |column: usize| rows.iter().map(move |row| vec![row[column] - b'0']);
    (0..rows[0].len()).flat_map(column).collect()
}

#[test]
fn encoding_gives_the_published_codewords() {
    for (name, disks, text) in [
        ("evenodd", 7, "1011010 0110000 1100001 0101110"),
        ("evenodd", 7, "0001011 1100001 0100011 1101100"),
        ("dh1", 7, "1011010 0110101 1111000 0001010 0101011 0111001"),
        ("dh2", 8, "10110100 01100011 11100001 00110101 01010110 11110010"),
    ] {
        let code = code(name, disks);
        let mut stripe = codeword(text);
        run(code.encode(), &mut stripe);
        assert_eq!(stripe, codeword(text), "{name}");
        let missing = cells_of(&code, &[0, 2]);
        recover(&code, &stripe, &missing, &missing).unwrap();
    }
}

#[test]
fn evenodd_updates_as_published() {
    let code = code("evenodd", 7);
    let mut stripe = codeword("0000000 1101010 0111011 0100100");
    for (row, column, after) in
        [(0, 1, "0100010 1101011 0111011 0100100"), (2, 2, "0100011 1101010 0101000 0100101")]
    {
        let data = code.shape.at(row, column);
        for &cell in code.touched_parity(data).iter().chain([&data]) {
            xor_into(&mut stripe[cell], &[1]);
        }
        assert_eq!(stripe, codeword(after));
    }
}

#[test]
fn evenodd_corrects_the_published_error() {
    let code = code("evenodd", 7);
    let mut stripe = codeword("1001011 0110010 1100001 1101110");
    assert_eq!(locate(&code, &stripe), Located::Column(2));
    let wrong = cells_of(&code, &[2]);
    run(&code.decode(&wrong, &wrong).unwrap(), &mut stripe);
    assert_eq!(stripe, codeword("1011011 0100010 1100001 1111110"));
}

/// Parity cells of the codes with no published codeword, as (row, column).
#[test]
fn parity_cells_sum_the_stated_cells() {
    let check = |name, disks, parity: (usize, usize), terms: &[(usize, usize)]| {
        let code = code(name, disks);
        let stripe = random_stripe(&code, 16, &mut fastrand::Rng::with_seed(1));
        let mut sum = stripe[code.shape.at(parity.0, parity.1)].clone();
        for &(row, column) in terms {
            xor_into(&mut sum, &stripe[code.shape.at(row, column)]);
        }
        assert_eq!(sum, [0; 16], "{name} {parity:?}");
    };
    check("hdp", 6, (1, 4), &[(4, 0), (5, 1), (0, 3), (2, 5)]);
    check("hdp", 6, (1, 1), &[(1, 0), (1, 2), (1, 3), (1, 4), (1, 5)]);
    check("rdp", 6, (0, 5), &[(0, 0), (3, 2), (2, 3), (1, 4)]);
    check("rdp", 5, (0, 4), &[(0, 0), (3, 2), (1, 3)]);
    check("xcode", 5, (3, 0), &[(0, 2), (1, 3), (2, 4)]);
    check("xcode", 5, (4, 0), &[(0, 3), (1, 2), (2, 1)]);
    check("star", 6, (1, 5), &[(1, 0), (0, 2), (0, 1), (1, 2)]);
    check("cyclic:p110", 4, (0, 0), &[(1, 3), (1, 2)]);
    check("grid:2x3", 12, (0, 7), &[(0, 3), (0, 4), (0, 5)]);
    check("grid:2x3", 12, (0, 9), &[(0, 1), (0, 4)]);
    check("grid:2x3", 12, (0, 11), &[(0, 6), (0, 7)]);
}

#[test]
fn an_update_touches_the_published_number_of_parity_cells() {
    for code in codes_on(4..=20) {
        let prime = code.rows() + 1;
        let expected = match code.name() {
            // It depends on the matrix, which `cauchy.rs` checks.
            CodeName::Cauchy(_) => continue,
            CodeName::Xor => vec![1],
            CodeName::Evenodd => vec![2, prime],
            CodeName::Rdp => vec![2, 3],
            CodeName::Dh1 | CodeName::Hdp => vec![3],
            CodeName::Star if code.columns() == 4 => vec![3],
            CodeName::Star => vec![3, prime + 1],
            CodeName::Grid(_) => vec![code.tolerance()],
            _ => vec![2],
        };
        let mut counts: Vec<usize> =
            code.data_cells().iter().map(|&cell| code.touched_parity(cell).len()).collect();
        counts.sort_unstable();
        counts.dedup();
        assert_eq!(counts, expected, "{code:?}");
    }
}

/// The most XORs that any loss of `size` of the first `columns` takes.
fn most_decode_xors(code: &Code, columns: usize, size: usize) -> usize {
    let xors = |lost: &Vec<usize>| {
        let missing = cells_of(code, lost);
        code.decode(&missing, &missing).unwrap().xor_count()
    };
    subsets(columns, size).iter().map(xors).max().unwrap()
}

#[test]
fn xor_counts_are_at_most_the_published_ones() {
    for p in [5, 7, 11, 13, 17, 19] {
        for (name, disks, encode, decode) in [
            ("evenodd", p + 2, 2 * p * p - 2 * p - 1, 2 * p * p + p - 7),
            ("dh1", p, 2 * p * p - 7 * p + 4, 2 * p * p - 6 * p + 2),
            ("dh2", p + 1, 2 * p * p - 6 * p + 2, 2 * p * p - 5 * p + 2),
            // For the rest, one use of each equation, which is what their decoding chains take.
            ("rdp", p + 1, 2 * (p - 1) * (p - 2), 2 * (p - 1) * (p - 2)),
            ("xcode", p, 2 * p * (p - 3), 2 * p * (p - 3)),
            ("hdp", p - 1, (p - 1) * (2 * p - 7), (p - 1) * (2 * p - 7)),
            ("cyclic", p - 1, (p - 1) * (p - 4), (p - 1) * (p - 4)),
        ] {
            let code = code(name, disks);
            assert!(code.encode().xor_count() <= encode, "{code:?}");
            let xors = most_decode_xors(&code, disks, 2);
            assert!(xors <= decode, "{code:?} takes {xors} XORs, over {decode}");
        }
    }
}

#[test]
fn star_rebuilds_three_data_disks_for_little_more_than_encoding() {
    for p in [5, 7, 11, 13] {
        let code = code("star", p + 3);
        assert_eq!(code.encode().xor_count(), 3 * (p - 1) * (p - 1) + 2 * (p - 2));
        let xors = most_decode_xors(&code, p, 3);
        assert!(xors <= 4 * code.encode().xor_count() / 3, "{code:?} takes {xors} XORs");
    }
}

fn reads(code: &Code, lost: &[usize], wanted: &[Cell]) -> usize {
    code.decode(&cells_of(code, lost), wanted).unwrap().inputs().len()
}

#[test]
fn one_lost_disk_is_rebuilt_from_three_quarters_of_the_cells() {
    assert_eq!(code("rdp", 8).profile().rebuild_cells_read, 27);
    for p in [5, 7, 11, 13, 17] {
        let (rdp, evenodd) = (code("rdp", p + 1), code("evenodd", p + 2));
        for column in 0..p {
            let reads = |code: &Code| reads(code, &[column], &cells_of(code, &[column]));
            assert_eq!(reads(&rdp), 3 * (p - 1) * (p - 1) / 4);
            assert!(
                reads(&evenodd) <= (p - 1) * (3 * p + 1) / 4,
                "{p} {column} {}",
                reads(&evenodd)
            );
        }
    }
}

#[test]
fn one_lost_cell_is_read_from_one_equation() {
    let evenodd = code("evenodd", 10);
    for cell in cells_of(&evenodd, &[3]) {
        assert_eq!(reads(&evenodd, &[3], &[cell]), 8);
    }
    let grid = code("grid:3x5", 24);
    for disk in 0..15 {
        assert_eq!(reads(&grid, &[disk], &[disk]), 3);
    }
    // With its column cut, the row serves.
    assert_eq!(grid.decode(&[0, 5], &[0]).unwrap().inputs(), [1, 2, 3, 4, 15]);
}

#[test]
fn the_patents_vectors_are_judged_as_published() {
    for (text, fatal_pairs) in [
        ("p 1 1 0", 0),
        ("p 1 0 1 2 2", 0),
        ("p 0 1 1 2 3 4 2 4 3", 0),
        ("p 1 0 1", 2),
        ("p 0 1 1 2 3 2 4 3 4", 20),
    ] {
        let name: CodeName = format!("cyclic:{text}").parse().unwrap();
        let CodeName::CyclicVector(vector) = &name else { panic!("{name} has no vector") };
        assert_eq!(vector.fatal_partners().count() * vector.disks() / 2, fatal_pairs);
        assert_eq!(Code::get(&name, vector.disks()).is_ok(), fatal_pairs == 0);
    }
    let error = Code::get(&"cyclic:p101".parse().unwrap(), 4).unwrap_err();
    assert_eq!(error, CodeError::FatalPair { first: 0, second: 2 });
}

#[test]
fn profiles_match_counts_made_from_the_equations() {
    let rdp = code("rdp", 6).profile();
    assert_eq!((rdp.usable_share, rdp.xors_per_block), (4.0 / 6.0, 1.5));
    // Of 16 data cells, 3 lie on the unstored diagonal and 4 have their row parity on it.
    assert_eq!(rdp.small_write_ios, 2.0 * (16.0 * 4.0 - 7.0) / 16.0);
    assert_eq!(rdp.write_imbalance, 25.0 * 6.0 / 57.0);
    assert_eq!(code("hdp", 6).profile().write_imbalance, 1.0);
}
