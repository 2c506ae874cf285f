//! `[HOST:]DEST`, and the command that receives there.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use twox_hash::XxHash3_64;

use crate::text::plain;

#[derive(Debug, PartialEq)]
pub struct Destination {
    host: Option<OsString>,
    path: OsString,
}

impl Destination {
    /// As for `scp`: a colon ends HOST, unless it is in brackets or a slash comes first.
    pub fn parse(typed: &OsStr) -> Result<Destination> {
        let (bytes, mut is_bracketed) = (typed.as_bytes(), false);
        let end = bytes.iter().position(|&byte| {
            is_bracketed = (is_bracketed || byte == b'[') && byte != b']';
            byte == b'/' || (byte == b':' && !is_bracketed)
        });
        let Some(colon) = end.filter(|&end| bytes[end] == b':') else {
            return Ok(Destination { host: None, path: typed.into() });
        };
        let (mut host, path) = (bytes[..colon].to_vec(), &bytes[colon + 1..]);
        host.retain(|byte| !b"[]".contains(byte));
        // ssh would take a dash for an option, and may put the name in a shell command of its own.
        let is_name = |part: &[u8]| {
            part.first().is_some_and(|&first| first != b'-')
                && part.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-:%+".contains(byte))
        };
        ensure!(
            host.split(|&byte| byte == b'@').all(is_name),
            "`{}` is no host; write [USER@]HOST:DEST, or ./ before a local path that has a colon",
            plain(OsStr::from_bytes(&host))
        );
        ensure!(!path.is_empty(), "give the other pool's mountpoint after {}", plain(typed));
        Ok(Destination {
            host: Some(OsString::from_vec(host)),
            path: OsStr::from_bytes(path).into(),
        })
    }

    /// What the source keeps its anchors under. A second number for one replica would leave an
    /// anchor behind, whose snapshot `prune` never takes.
    pub fn number(&self) -> u32 {
        let path = Path::new(&self.path);
        let tidy = || PathBuf::from_iter(path.components().filter(|&it| it != Component::CurDir));
        let name = match &self.host {
            Some(host) => [host.as_os_str(), tidy().as_os_str()].join(OsStr::new(":")),
            // What cannot be resolved cannot be sent to either.
            None => path.canonicalize().unwrap_or_else(|_| tidy()).into(),
        };
        XxHash3_64::oneshot(name.as_bytes()) as u32
    }

    pub fn receiver(&self, rsh: Option<&OsStr>, rolls_back: bool) -> Result<Command> {
        let words = ["receive"].into_iter().chain(rolls_back.then_some("--rollback")).chain(["--"]);
        let Some(host) = &self.host else {
            ensure!(rsh.is_none(), "--rsh needs a host, as in HOST:{}", plain(&self.path));
            let mut command = Command::new(std::env::current_exe().context("is /proc mounted?")?);
            command.args(words).arg(&self.path);
            return Ok(command);
        };
        // Only the user's own command is read by the local shell.
        let mut script = rsh.unwrap_or("ssh".as_ref()).to_owned();
        ensure!(!script.as_bytes().trim_ascii().is_empty(), "--rsh needs a command, such as ssh");
        script.push(r#" "$@""#);
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(script).arg("rsh").arg(host);
        command.arg("twillfs").args(words).arg(quoted(&self.path));
        Ok(command)
    }
}

/// One word for the remote shell. Within quotes, fish still heeds a backslash, and csh a bang.
fn quoted(word: &OsStr) -> OsString {
    if word.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte)) {
        return word.into();
    }
    let escaped = word.as_bytes().iter().flat_map(|&byte| match byte {
        b'\'' | b'\\' | b'!' => vec![b'\'', b'\\', byte, b'\''],
        _ => vec![byte],
    });
    OsString::from_vec([b'\''].into_iter().chain(escaped).chain([b'\'']).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_any_slash_ends_the_host() {
        let cases = [
            ("/mnt/a:b", None, "/mnt/a:b"),
            ("./a:b", None, "./a:b"),
            ("copy", None, "copy"),
            ("far:/mnt/a:b c", Some("far"), "/mnt/a:b c"),
            ("me@far.example:copy", Some("me@far.example"), "copy"),
            ("me@[::1]:/mnt/[a]", Some("me@::1"), "/mnt/[a]"),
        ];
        for (typed, host, path) in cases {
            let expected = Destination { host: host.map(Into::into), path: path.into() };
            assert_eq!(Destination::parse(typed.as_ref()).unwrap(), expected);
        }
        for slip in ["-oBatchMode=yes:/m", "[-v]:/m", "me@-v:/m", ":/m", "far:", "a b:/m", "$X:/m"]
        {
            assert!(Destination::parse(slip.as_ref()).is_err(), "{slip}");
        }
    }

    #[test]
    fn each_way_to_write_a_destination_gives_the_documented_number() {
        let check = |name: &str, spellings: &[&str]| {
            let expected = xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u32;
            for typed in spellings {
                let number = Destination::parse(typed.as_ref()).unwrap().number();
                assert_eq!(number, expected, "{typed}");
            }
        };
        check("far:/a/b", &["far:/a/b", "far:/a/b/", "far://a//./b/.", "[far]:/a/b"]);
        check("me@far:a/b", &["me@far:a/b", "me@far:./a/b//"]);
        check("far:/a/../b", &["far:/a/../b/"]);
        let here = std::env::current_dir().unwrap().join("src");
        let here = here.to_str().unwrap();
        check(here, &[here, "src", "./src/", "src/cli/..", "/proc/self/cwd/src"]);
    }

    #[test]
    fn a_shell_reads_a_quoted_word_as_it_was() {
        for word in [&b"/mnt/plain"[..], b"a b;$HOME`x`*", b"it's \\ \"so\"!\n\xff", b"~", b"'"] {
            let mut script = OsString::from("printf %s ");
            script.push(quoted(OsStr::from_bytes(word)));
            assert_eq!(
                Command::new("/bin/sh").arg("-c").arg(script).output().unwrap().stdout,
                word
            );
        }
    }
}
