//! The ciphers against another implementation of `docs/internals/format.md`, and the spellings of a passphrase.

use std::collections::BTreeSet;

use super::envelope::Envelope;
use super::*;
use crate::codec;
use crate::disk::sim::SimHost;
use crate::error::Damage;

/// These values were computed with OpenSSL and the reference Argon2, from the format's page.
const ENVELOPE: &str = "2002020707070707070707070707070707070707070707070707070707070707070707\
    1284702b4def8c5d5f5080a81ad034aa61577e68f270e78203c7feab416b0bd2d6a40cd94fbd94927b1721fcb8607617";
const RECORD: &str = "fb34bb0f746465666768696a6b6c6d6e6f70717273aeb4bd1e94941df103b0b6fc7f9f019a";
const BLOCK: &str = "ef39b8197a6465666768696a6b6c6d6e6f70717273\
    60e16cc0f4444c93131f82496dfdb4fbaa339f39bc9f3467";
const ZEROS: &str =
    "6465666768696a6b6c6d6e6f70717273bdededb3f50a62beee096966716939d3aa339f39bc9f3467";
const NAME_HASH: u64 = 0x5bbe01b308b6a1cf;
const POOL: u64 = 42;

fn hex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn open(envelope: &[u8], pool: u64, passphrase: &str) -> Result<MasterKey> {
    MasterKey::from_envelope(envelope, pool, &Passphrase::new(passphrase).unwrap())
}

fn cipher() -> Cipher {
    Cipher::new(&open(&hex(ENVELOPE), POOL, "caf\u{e9}").unwrap(), SimHost::new(1))
}

fn decrypt(cipher: &Cipher, context: Context, stored: &[u8]) -> Result<Vec<u8>> {
    let (message, stamp) = stored.split_last_chunk().unwrap();
    let mut message = message.to_vec();
    cipher.decryptor().decrypt(context, &mut message, stamp).map(|()| message)
}

#[track_caller]
fn assert_says<T>(result: Result<T>, words: &str) {
    let message = result.err().expect("it should fail").to_string();
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

#[test]
fn the_bytes_are_the_documented_ones_and_none_can_change() {
    let cipher = cipher();
    assert_eq!(cipher.hash_name(9, b"name"), NAME_HASH);
    let record = |minor, stored: &[u8]| {
        decrypt(&cipher, Context::Record { table: 20, major: 5, minor }, stored)
    };
    let block = |block, stored: &[u8]| {
        let (message, stamp) = stored.split_last_chunk().unwrap();
        let mut message = message.to_vec();
        cipher.decryptor().decrypt_block((5, block), &mut message, stamp).map(|()| message)
    };
    assert_opens_only_as_it_is(RECORD, "value", |stored, by| record(6 + by, stored));
    for (stored, message) in [(BLOCK, "block"), (ZEROS, "")] {
        assert_opens_only_as_it_is(stored, message, |stored, by| block(6 + by as u32, stored));
        let stamp = *hex(stored).last_chunk().unwrap();
        let is_bound = |(file, block)| cipher.is_bound((5, 6), Origin { file, block }, &stamp);
        assert_eq!([(7, 8), (7, 9), (8, 8)].map(is_bound), [true, false, false]);
    }
    assert_eq!(block(6, &hex(BLOCK)[5..]), Err(Error::Damaged(Damage::Forgery)));
}

/// `open` takes the stored bytes, and how far they were moved.
fn assert_opens_only_as_it_is(
    stored: &str,
    message: &str,
    open: impl Fn(&[u8], u64) -> Result<Vec<u8>>,
) {
    let stored = hex(stored);
    assert_eq!(open(&stored, 0), Ok(message.into()));
    assert_eq!(open(&stored, 1), Err(Error::Damaged(Damage::Forgery)));
    for bit in 0..stored.len() * 8 {
        let mut changed = stored.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(open(&changed, 0), Err(Error::Damaged(Damage::Forgery)), "bit {bit}");
    }
}

#[test]
fn a_batch_goes_on_under_the_next_subkey() {
    let (cipher, context) = (cipher(), Context::Record { table: 0, major: 0, minor: 0 });
    let mut encryptor = cipher.encryptor().unwrap();
    encryptor.next_nonce = u128::MAX - 1;
    let mut ciphertexts = BTreeSet::new();
    for _ in 0..4 {
        let mut message = *b"the same";
        let stamp = encryptor.encrypt(context, &mut message);
        assert_eq!(
            decrypt(&cipher, context, &[&message[..], &stamp].concat()).unwrap(),
            b"the same"
        );
        assert!(ciphertexts.insert(message));
    }
}

#[test]
fn an_envelope_opens_only_for_its_pool_and_passphrase_and_at_a_bounded_cost() {
    let envelope = hex(ENVELOPE);
    assert!(open(&envelope, POOL, "cafe\u{301}").is_ok());
    assert_says(open(&envelope, POOL, "cafe"), "wrong passphrase");
    assert_says(open(&envelope, POOL + 1, "caf\u{e9}"), "wrong passphrase");
    assert_says(open(&envelope[1..], POOL, "caf\u{e9}"), "malformed");
    let costs =
        [(u32::MAX, 1, 1), (8, u32::MAX, 1), (1024, 1, 17), (0, 1, 1), (8, 0, 1), (8, 1, 0)];
    for (memory_kib, passes, lanes) in costs {
        let mut changed: Envelope = codec::decode(&envelope).unwrap();
        changed.cost = Cost { memory_kib, passes, lanes };
        assert_says(open(&codec::encode(&changed), POOL, "caf\u{e9}"), "malformed");
    }
}

#[test]
fn a_key_file_means_the_same_however_it_was_saved() {
    let expected = Passphrase::new(" caf\u{e9} \u{1f511} ").unwrap();
    for text in [" caf\u{e9} \u{1f511} ", " cafe\u{301} \u{1f511} "] {
        for ending in ["", "\n", "\r\n", "\r", "\n\n"] {
            let marked = format!("\u{feff}{text}{ending}");
            let files = [
                format!("{text}{ending}").into_bytes(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                marked.into_bytes(),
            ];
            for file in files {
                assert!(Passphrase::from_file(&file).unwrap() == expected, "{file:?}");
            }
        }
    }
    assert!(Passphrase::from_file("caf\u{e9} \u{1f511}".as_bytes()).unwrap() != expected);
}

#[test]
fn a_key_file_that_could_mean_two_things_is_refused() {
    let cases: [(&[u8], &str); 8] = [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n", "empty"),
        (b"one\ntwo\n", "more than one line"),
        (b"caf\xe9\n", "another encoding"),
        (b"a\0b\0", "another encoding"),
        (b"\xff\xfea\0b", "another encoding"),
        (b"\xff\xfe\0\xd8", "another encoding"),
        (&[b'a'; 1025], "longer than"),
    ];
    cases.into_iter().for_each(|(file, words)| assert_says(Passphrase::from_file(file), words));
}

#[test]
fn only_an_old_envelope_opens_by_what_the_old_prompt_made_of_the_keys() {
    let is_lossy = |envelope: &[u8], keys: &[u8]| {
        MasterKey::open(envelope, POOL, &Passphrase::from_keys(keys)?).map(|(_, is_lossy)| is_lossy)
    };
    let old = hex(ENVELOPE);
    assert_eq!(is_lossy(&old, "caf\u{e9}".as_bytes()), Ok(false));
    assert_eq!(is_lossy(&old, "ca\tf\u{e9}".as_bytes()), Ok(true));
    assert_says(is_lossy(&old, b"caf\xe9"), "not UTF-8");

    let (host, master) = (SimHost::new(1), open(&old, POOL, "caf\u{e9}").unwrap());
    let wrap =
        |passphrase: Result<Passphrase>| master.wrap(&*host, POOL, &passphrase?, Cost::LEAST);
    let new = wrap(Passphrase::chosen_from_keys(b"ab")).unwrap();
    assert_eq!(is_lossy(&new, b"ab"), Ok(false));
    assert_says(is_lossy(&new, b"a\tb"), "wrong passphrase");
    let of_file = wrap(Passphrase::from_file(b"a\tb\n")).unwrap();
    assert_eq!(is_lossy(&of_file, b"a\tb"), Ok(false));
    assert_says(is_lossy(&of_file, b"ab"), "wrong passphrase");
    let mangled = wrap(Passphrase::new("caf\u{fffd}")).unwrap();
    for keys in [b"caf\xe9", "caf\u{fffd}".as_bytes()] {
        assert_eq!(is_lossy(&mangled, keys), Ok(true));
    }

    assert_says(wrap(Passphrase::from_keys(b"caf\xe9")), "not UTF-8");
    for (keys, refusal) in [
        (&b"caf\xe9"[..], "not UTF-8"),
        ("caf\u{fffd}".as_bytes(), "not UTF-8"),
        (b"a\tb", "a tab"),
        (b"a\x7f", "empty"),
    ] {
        assert_says(Passphrase::chosen_from_keys(keys), refusal);
    }
}
