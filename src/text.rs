//! Names, sizes and times as people should see them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

/// A name as text that cannot steer a terminal or pass for another line of output.
pub fn plain(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders_or_breaks_lines =
                matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character == '\\' || character.is_control() || reorders_or_breaks_lines {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// In RFC 3339, to the second.
pub fn utc(since_1970: Duration) -> String {
    // The formatter fails past the year 9999.
    let time = since_1970.min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_seconds(UNIX_EPOCH + time).to_string()
}

/// A byte count in binary units, such as "1.5 GiB".
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    // What would round to 1024.0 is 1.0 of the next unit.
    match bytes.saturating_add(bytes / 20_000).checked_ilog(1024).unwrap_or(0) {
        0 => format!("{bytes} B"),
        power => {
            let value = bytes as f64 / 1024f64.powi(power as i32);
            format!("{value:.1} {}", UNITS[power as usize - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_plain() {
        let name = OsStr::from_bytes(b"a\n\x1b[31m\\ \xc3\xa9\xff\xe2\x80\xae");
        assert_eq!(plain(name), r"a\n\u{1b}[31m\\ é\xff\u{202e}");
    }

    #[test]
    fn sizes_use_binary_units() {
        let sizes = [0, 1023, 1536, (1 << 30) - 4096, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "1.0 GiB", "16.0 EiB"]);
    }
}
