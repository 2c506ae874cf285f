//! Where a pool is: `[HOST:]PATH` or an ssh URL. And how to run twillfs there.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use twox_hash::XxHash3_64;

use crate::text::plain;

#[derive(Debug, PartialEq)]
pub struct Address {
    host: Option<OsString>,
    port: Option<u16>,
    path: OsString,
}

/// Where the first of `ends` is that brackets do not enclose.
fn end_of_host(bytes: &[u8], ends: &[u8]) -> Option<usize> {
    let mut is_bracketed = false;
    bytes.iter().position(|&byte| {
        is_bracketed = (is_bracketed || byte == b'[') && byte != b']';
        ends.contains(&byte) && (byte == b'/' || !is_bracketed)
    })
}

impl Address {
    pub fn local(path: &OsStr) -> Address {
        Address { host: None, port: None, path: path.into() }
    }

    /// As for `scp`: a colon ends HOST, unless it is in brackets or a slash comes first.
    pub fn parse(typed: &OsStr) -> Result<Address> {
        let bytes = typed.as_bytes();
        if let Some(rest) = bytes.strip_prefix(b"ssh://") {
            let (authority, path) = rest.split_at(end_of_host(rest, b"/").unwrap_or(rest.len()));
            let (host, port) =
                authority.split_at(end_of_host(authority, b":").unwrap_or(authority.len()));
            // `ssh://host:/path` has a colon and no port.
            let port = port.get(1..).filter(|digits| !digits.is_empty()).map(|digits| {
                let port = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
                port.filter(|&port| port > 0)
                    .with_context(|| format!("{} has no valid port", plain(typed)))
            });
            return Address::remote(typed, host, port.transpose()?, path);
        }
        match end_of_host(bytes, b":/").filter(|&end| bytes[end] == b':') {
            Some(colon) => Address::remote(typed, &bytes[..colon], None, &bytes[colon + 1..]),
            None => Ok(Address::local(typed)),
        }
    }

    fn remote(typed: &OsStr, host: &[u8], port: Option<u16>, path: &[u8]) -> Result<Address> {
        let mut host = host.to_vec();
        host.retain(|byte| !b"[]".contains(byte));
        // ssh would take a dash for an option, and may put the name in a shell command of its own.
        let is_name = |part: &[u8]| {
            part.first().is_some_and(|&first| first != b'-')
                && part.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-:%+".contains(byte))
        };
        ensure!(
            host.split(|&byte| byte == b'@').all(is_name),
            "`{}` is no host; write [USER@]HOST:PATH, or ./ before a local path that has a colon",
            plain(OsStr::from_bytes(&host))
        );
        ensure!(!path.is_empty(), "give the other pool's mountpoint after {}", plain(typed));
        Ok(Address {
            host: Some(OsString::from_vec(host)),
            port,
            path: OsStr::from_bytes(path).into(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.host.is_some()
    }

    /// The same for each way to write one place.
    pub fn canonical_name(&self) -> OsString {
        let path = Path::new(&self.path);
        let tidy = || PathBuf::from_iter(path.components().filter(|&it| it != Component::CurDir));
        match &self.host {
            Some(host) => [host.as_os_str(), tidy().as_os_str()].join(OsStr::new(":")),
            // What cannot be resolved cannot be sent to either.
            None => path.canonicalize().unwrap_or_else(|_| tidy()).into(),
        }
    }

    /// What version 0.2.0 keeps a replica's anchors under, as does any source whose replica runs it.
    pub fn number(&self) -> u32 {
        XxHash3_64::oneshot(self.canonical_name().as_bytes()) as u32
    }

    /// `twillfs WORDS -- PATH`, run where the pool is.
    pub fn command(&self, rsh: Option<&OsStr>, words: &[String]) -> Result<Command> {
        let Some(host) = &self.host else {
            let mut command = Command::new(std::env::current_exe().context("is /proc mounted?")?);
            command.args(words).arg("--").arg(&self.path);
            return Ok(command);
        };
        // Only the user's own command is read by the local shell.
        let mut script = rsh.unwrap_or("ssh".as_ref()).to_owned();
        ensure!(!script.as_bytes().trim_ascii().is_empty(), "--rsh needs a command, such as ssh");
        script.push(r#" "$@""#);
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(script).arg("rsh");
        command.args(self.port.iter().flat_map(|port| ["-p".into(), port.to_string()])).arg(host);
        command.arg("twillfs").args(words).arg("--").arg(quoted(&self.path));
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
            let expected = Address { host: host.map(Into::into), port: None, path: path.into() };
            assert_eq!(Address::parse(typed.as_ref()).unwrap(), expected);
        }
        for slip in ["-oBatchMode=yes:/m", "[-v]:/m", "me@-v:/m", ":/m", "far:", "a b:/m", "$X:/m"]
        {
            assert!(Address::parse(slip.as_ref()).is_err(), "{slip}");
        }
    }

    #[test]
    fn a_url_may_have_a_port() {
        let cases = [
            ("ssh://far/mnt/a:b", "far twillfs send -- '/mnt/a:b'"),
            ("ssh://far:/mnt", "far twillfs send -- /mnt"),
            ("ssh://me@far:2222/mnt", "-p 2222 me@far twillfs send -- /mnt"),
            ("ssh://[::1]:22/mnt", "-p 22 ::1 twillfs send -- /mnt"),
        ];
        for (typed, expected) in cases {
            let command =
                Address::parse(typed.as_ref()).unwrap().command(None, &["send".into()]).unwrap();
            assert_eq!(Vec::from_iter(command.get_args().skip(3)).join(" ".as_ref()), expected);
        }
        for slip in [
            "ssh://far",
            "ssh://far:x/m",
            "ssh://far:0/m",
            "ssh://far:70000/m",
            "ssh:///m",
            "ssh://-v/m",
        ] {
            assert!(Address::parse(slip.as_ref()).is_err(), "{slip}");
        }
    }

    #[test]
    fn each_way_to_write_a_destination_gives_the_documented_number() {
        let check = |name: &str, spellings: &[&str]| {
            let expected = xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u32;
            for typed in spellings {
                let number = Address::parse(typed.as_ref()).unwrap().number();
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
