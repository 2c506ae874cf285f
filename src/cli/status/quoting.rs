//! Paths in the commands that `status` suggests.

/// A path in plain text as one word of a shell command.
pub fn quote(path: &str) -> String {
    let is_safe = |character: char| character.is_alphanumeric() || "/._-+:@".contains(character);
    if path.chars().all(is_safe) {
        return path.into();
    }
    if !path.contains('\\') {
        return format!("'{}'", path.replace('\'', r"'\''"));
    }
    // `$'...'` reads the escapes of plain text, but for `\u{...}`.
    let mut word = String::from("$'");
    let mut rest = path;
    while let Some((before, escape)) = rest.split_once('\\') {
        word += &before.replace('\'', r"\'");
        let unicode = escape.strip_prefix("u{").and_then(|digits| digits.split_once('}'));
        if let Some((digits, after)) = unicode {
            word += &format!("\\u{digits:0>4}");
            rest = after;
        } else {
            let (letter, after) = escape.split_at(escape.ceil_char_boundary(1));
            word += &format!("\\{letter}");
            rest = after;
        }
    }
    word + &rest.replace('\'', r"\'") + "'"
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::quote;
    use crate::text::plain;

    #[test]
    fn a_shell_reads_back_the_quoted_path() {
        let paths: [&[u8]; 4] = [b"/mnt/d0", b"/a b/it's $HOME", b"/\xffa\n'\x1b1", br"/\u{41}\"];
        for path in paths {
            let script = format!("printf %s {}", quote(&plain(OsStr::from_bytes(path))));
            let output = Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, path, "{script}");
        }
    }
}
