//! The names that new snapshots may have.

use anyhow::{Result, ensure};

use crate::fs::MAX_NAME_BYTES;
use crate::text::plain;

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
