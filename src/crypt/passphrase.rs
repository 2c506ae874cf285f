//! A passphrase in one spelling, however it was typed or saved.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::keystrokes;
use crate::error::{Result, refuse};

pub const LONGEST_KEY_FILE_BYTES: usize = 1024;
const ADVICE: &str = "a key file is one line of UTF-8, as from `head -c 32 /dev/urandom | base64`";

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq)]
pub struct Passphrase {
    /// None if what was typed is not UTF-8.
    exact: Option<Zeroizing<String>>,
    /// What version 0.2.0 made of the same keys, if that is something else.
    lossy: Option<Zeroizing<String>>,
}

impl Passphrase {
    pub fn new(text: &str) -> Result<Passphrase> {
        if text.is_empty() {
            refuse!("the passphrase is empty");
        }
        Ok(Passphrase { exact: Some(normalise(text)), lossy: None })
    }

    /// For opening a pool, from the keys that were pressed at a prompt.
    pub fn from_keys(keys: &[u8]) -> Result<Passphrase> {
        let exact = match keystrokes::exact(keys) {
            Some(line) => Passphrase::new(&line)?.exact,
            None => None,
        };
        let lossy = Some(normalise(&keystrokes::lossy(keys))).filter(|line| !line.is_empty());
        Ok(Passphrase { lossy: lossy.filter(|line| Some(line) != exact.as_ref()), exact })
    }

    /// For locking a pool. Refuses what another terminal, or another release, would read otherwise.
    pub fn chosen_from_keys(keys: &[u8]) -> Result<Passphrase> {
        let line = keystrokes::exact(keys);
        let Some(line) = line.filter(|line| !line.contains(char::REPLACEMENT_CHARACTER)) else {
            refuse!(
                "what was typed is not UTF-8; set the terminal to UTF-8, or keep to ASCII; nothing \
                 was changed"
            );
        };
        if line.contains(char::is_control) {
            refuse!(
                "what was typed has a tab or another control character; choose a passphrase \
                 without; nothing was changed"
            );
        }
        Passphrase::new(&line)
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

    pub(super) fn exact(&self) -> Option<&str> {
        self.exact.as_deref().map(String::as_str)
    }

    pub(super) fn lossy(&self) -> Option<&str> {
        self.lossy.as_deref().map(String::as_str)
    }
}

fn normalise(text: &str) -> Zeroizing<String> {
    // Room for the most that NFC can make of it, since growing would leave a copy behind.
    let mut normal = Zeroizing::new(String::with_capacity(3 * text.len()));
    normal.extend(text.nfc());
    normal
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Zeroizing<String>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let mut text = Zeroizing::new(String::with_capacity(3 * pairs.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}
