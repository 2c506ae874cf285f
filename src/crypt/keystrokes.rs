//! From the keys that were pressed at a prompt to the line that they spell.

use std::iter;

use zeroize::Zeroizing;

const ERASE_LINE: char = '\x15';
const ERASE_WORD: char = '\x17';
const END_OF_FILE: char = '\x04';
const ESCAPE: char = '\x1b';

/// None if the line is not UTF-8.
pub fn exact(keys: &[u8]) -> Option<Zeroizing<String>> {
    let characters = keys.utf8_chunks().flat_map(|chunk| {
        // No passphrase has a NUL, so one can stand for a stray byte until that is erased.
        chunk.valid().chars().chain(chunk.invalid().iter().map(|_| '\0'))
    });
    Some(edit(characters, keys.len(), |_| true)).filter(|line| !line.contains('\0'))
}

/// The line as version 0.2.0 read it, which is what the pools that it made are locked with.
pub fn lossy(keys: &[u8]) -> Zeroizing<String> {
    let mut rest = keys;
    let characters = iter::from_fn(|| {
        // A first byte took as many others with it as it announced, whatever they were.
        let width = match *rest.first()? {
            first @ 0xc2..=0xf4 => first.leading_ones() as usize,
            _ => 1,
        };
        let bytes = rest.split_off(..width.min(rest.len()))?;
        str::from_utf8(bytes).map_or(Some(char::REPLACEMENT_CHARACTER), |it| it.chars().next())
    });
    edit(characters, keys.len(), |character| !character.is_control())
}

fn edit(
    mut keys: impl Iterator<Item = char>,
    most_keys: usize,
    is_kept: fn(char) -> bool,
) -> Zeroizing<String> {
    // Growing would leave a copy behind.
    let mut line = Zeroizing::new(String::with_capacity(3 * most_keys));
    while let Some(key) = keys.next() {
        match key {
            '\x08' | '\x7f' => drop(line.pop()),
            ERASE_LINE => line.clear(),
            ERASE_WORD => {
                let kept_bytes = line.trim_end().rfind(' ').map_or(0, |space| space + 1);
                line.truncate(kept_bytes);
            }
            // An arrow or a function key.
            ESCAPE if matches!(keys.next(), Some('[' | 'O')) => {
                keys.find(|last| ('@'..='~').contains(last));
            }
            ESCAPE | END_OF_FILE => {}
            _ if is_kept(key) => line.push(key),
            _ => {}
        }
    }
    line
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_line_is_read_exactly_and_as_version_0_2_read_it() {
        let lines: [(&[u8], Option<&str>, &str); 10] = [
            ("caf\u{e9} 1".as_bytes(), Some("caf\u{e9} 1"), "caf\u{e9} 1"),
            (b"a\tb\x01", Some("a\tb\x01"), "ab"),
            (b"no\x15one two \x17threx\x7fe\x04", Some("one three"), "one three"),
            (b"a\x1b[1;5Db\x1bOPc\x1bxd", Some("abcd"), "abcd"),
            (b"a\xc3\xa9\x08b", Some("ab"), "ab"),
            (b"a\t\x7fb", Some("ab"), "b"),
            (b"a\xff\x7fb", Some("ab"), "ab"),
            (b"caf\xe9", None, "caf\u{fffd}"),
            (b"\xe9t\xe9s\xa0", None, "\u{fffd}s\u{fffd}"),
            (b"\xd3\xc5\xcb\xd212", None, "\u{fffd}\u{fffd}12"),
        ];
        for (keys, exact, lossy) in lines {
            assert_eq!(super::exact(keys).as_deref().map(String::as_str), exact, "{keys:?}");
            assert_eq!(*super::lossy(keys), lossy, "{keys:?}");
        }
    }
}
