//! A passphrase in one spelling, however it was typed or saved.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::error::{Result, refuse};

pub const LONGEST_KEY_FILE_BYTES: usize = 1024;
const ADVICE: &str = "a key file is one line of UTF-8, as from `head -c 32 /dev/urandom | base64`";

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq)]
pub struct Passphrase(Zeroizing<String>);

impl Passphrase {
    pub fn new(text: &str) -> Result<Passphrase> {
        if text.is_empty() {
            refuse!("the passphrase is empty");
        }
        // Room for the most that NFC can make of it, since growing would leave a copy behind.
        let mut normal = Zeroizing::new(String::with_capacity(3 * text.len()));
        normal.extend(text.nfc());
        Ok(Passphrase(normal))
    }

    /// Refuses what could not be typed as well, rather than guess at a code page or at a line.
    pub fn from_file(contents: &[u8]) -> Result<Passphrase> {
        if contents.len() > LONGEST_KEY_FILE_BYTES {
            refuse!("it is longer than {LONGEST_KEY_FILE_BYTES} bytes; {ADVICE}");
        }
        let text = match contents {
            [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
            _ => str::from_utf8(contents).ok().map(|text| Zeroizing::new(text.to_owned())),
        };
        let Some(text) = text.filter(|text| !text.contains('\0')) else {
            refuse!("it is binary, or text in another encoding; {ADVICE}");
        };
        let line = text.trim_start_matches('\u{feff}').trim_matches(['\r', '\n']);
        if line.contains(['\r', '\n']) {
            refuse!("it has more than one line; {ADVICE}");
        }
        Passphrase::new(line)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Zeroizing<String>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let mut text = Zeroizing::new(String::with_capacity(3 * pairs.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}
