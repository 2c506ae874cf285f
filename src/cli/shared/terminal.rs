//! Reading a line from the terminal unseen, byte for byte.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};

use rustix::process::{Signal, getpid, kill_process};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

const INTERRUPT: u8 = 0x03;
const END_OF_FILE: u8 = 0x04;
const MOST_KEYS: usize = 64 << 10;

/// The keys that are pressed before Enter, those for editing included.
pub fn read_unseen(prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut terminal = File::options().read(true).write(true).open("/dev/tty")?;
    let usual = tcgetattr(&terminal)?;
    let mut raw = usual.clone();
    // Without signals, so that Ctrl-C cannot leave the terminal like this.
    raw.local_modes -=
        LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ICANON | LocalModes::ISIG;
    raw.special_codes[SpecialCodeIndex::VMIN] = 1;
    raw.special_codes[SpecialCodeIndex::VTIME] = 0;
    tcsetattr(&terminal, OptionalActions::Now, &raw)?;
    let keys = terminal.write_all(prompt.as_bytes()).and_then(|()| read_keys(&terminal));
    tcsetattr(&terminal, OptionalActions::Now, &usual)?;
    terminal.write_all(b"\n")?;
    if keys.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
        kill_process(getpid(), Signal::INT)?;
    }
    keys
}

fn read_keys(mut terminal: impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    // Growing would leave a copy behind.
    let (mut keys, mut key) = (Zeroizing::new(Vec::with_capacity(MOST_KEYS)), [0]);
    loop {
        terminal.read_exact(&mut key)?;
        match key[0] {
            b'\r' | b'\n' => return Ok(keys),
            INTERRUPT => return Err(ErrorKind::Interrupted.into()),
            END_OF_FILE if keys.is_empty() => return Err(ErrorKind::UnexpectedEof.into()),
            _ if keys.len() == MOST_KEYS => return Err(io::Error::other("the line is too long")),
            key => keys.push(key),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_enter_makes_a_line() {
        let read = |typed: &[u8]| read_keys(typed).map(|it| it.to_vec()).map_err(|it| it.kind());
        assert_eq!(read(b"\xe9\t\x04\rnext"), Ok(b"\xe9\t\x04".into()));
        assert_eq!(read(b"a\x03\n"), Err(ErrorKind::Interrupted));
        assert_eq!(read(b"\x04\n"), Err(ErrorKind::UnexpectedEof));
        assert_eq!(read(b"hung up"), Err(ErrorKind::UnexpectedEof));
        assert_eq!(read(&[b'a'; MOST_KEYS + 1]), Err(ErrorKind::Other));
    }
}
