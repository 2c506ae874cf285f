//! The names that new snapshots may have, and the default one.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, ensure};

use crate::fs::MAX_NAME_BYTES;
use crate::text::plain;

/// As in 2026-12-20T03-22-50Z: it sorts, and Windows can have it as a file's name.
pub fn name_of_time(since_1970: Duration) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since_1970).to_string().replace(':', "-")
}

/// None unless it is exactly a default name.
pub fn time_in_name(name: &str) -> Option<Duration> {
    let (date, time) = name.split_once('T')?;
    let time = humantime::parse_rfc3339(&format!("{date}T{}", time.replace('-', ":"))).ok()?;
    time.duration_since(UNIX_EPOCH).ok().filter(|&time| name_of_time(time) == name)
}

/// What is printed must be what can be typed back, and must not pass for a flag or another name.
pub fn check_name(name: &str) -> Result<()> {
    let flaw = match name {
        "" | "." | ".." => "be empty, `.` or `..`",
        _ if name.len() > MAX_NAME_BYTES => "be longer than 255 bytes",
        _ if name.contains('/') => "hold a slash",
        _ if name.starts_with('-') => "begin with a dash",
        _ if name.trim() != name => "begin or end with white space",
        _ if plain(name) != name => "hold a backslash or a control character",
        _ => "",
    };
    ensure!(
        flaw.is_empty(),
        "a snapshot's name cannot {flaw}; choose another than `{}`",
        plain(name)
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_default_form_has_a_time() {
        let time = Duration::from_secs(1_709_251_199);
        assert_eq!(name_of_time(time + Duration::from_millis(999)), "2024-02-29T23-59-59Z");
        assert_eq!(time_in_name("2024-02-29T23-59-59Z"), Some(time));
        let others = "2024-02-29T23:59:59Z 2023-02-29T23-59-59Z 2024-02-29T23-59-60Z 2024-02-29 \
                      2024-02-29T23-59-59Z-keep 2024-02-29T23-59-59.5Z 2024-02-29T23-59-59 T \
                      1969-01-01T00-00-00Z Tuesday éééé-éé-ééTéé-éé-ééZ";
        others.split(' ').for_each(|name| assert_eq!(time_in_name(name), None, "{name}"));
    }

    #[test]
    fn names_that_could_mislead_are_refused() {
        let long = "x".repeat(256);
        for name in ["", "..", "a/b", "-rf", " a", "a ", "a\nb", "a\\nb", "a\0", "\u{202e}a", &long]
        {
            assert!(check_name(name).is_err(), "{name:?}");
        }
        for name in ["before upgrade", "été", ".a", "a-b:c", &long[1..]] {
            check_name(name).unwrap();
        }
    }
}
