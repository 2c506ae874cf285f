//! Getting a passphrase from a key file or from the terminal.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::terminal;
use crate::crypt::{LONGEST_KEY_FILE_BYTES, Passphrase};
use crate::error::{Error, Result, refuse};
use crate::pool::Unlock;
use crate::text::plain;

pub const PROMPT: &str = "Passphrase: ";

#[derive(clap::Args)]
pub struct KeyFile {
    /// A file with the passphrase, for an encrypted pool that is not mounted
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyFile {
    /// For a command that needs the key.
    pub fn or_ask(&self) -> Result<Unlock> {
        unlock(self.key_file.as_deref(), Unlock::Ask(|| ask(PROMPT, "--key-file FILE")))
    }

    /// For a command that can do without.
    pub fn if_given(&self) -> Result<Unlock> {
        unlock(self.key_file.as_deref(), Unlock::Never)
    }
}

pub fn unlock(key_file: Option<&Path>, otherwise: Unlock) -> Result<Unlock> {
    key_file.map_or(Ok(otherwise), |path| read(path).map(Unlock::With))
}

pub fn read(path: &Path) -> Result<Passphrase> {
    forbid_core_dumps()?;
    let unusable =
        |cause: String| Error::Refused(format!("cannot use the key file {}: {cause}", plain(path)));
    // With room to spare, since growing would leave a copy behind.
    let mut contents = Zeroizing::new(Vec::with_capacity(2 * LONGEST_KEY_FILE_BYTES));
    File::open(path)
        .and_then(|file| file.take(LONGEST_KEY_FILE_BYTES as u64 + 1).read_to_end(&mut contents))
        .map_err(|error| unusable(error.to_string()))?;
    Passphrase::from_file(&contents).map_err(|error| unusable(error.to_string()))
}

/// `option` is what gives a key file instead.
pub fn ask(prompt: &str, option: &str) -> Result<Passphrase> {
    Passphrase::from_keys(&read_keys(prompt, option)?)
}

fn read_keys(prompt: &str, option: &str) -> Result<Zeroizing<Vec<u8>>> {
    forbid_core_dumps()?;
    terminal::read_unseen(prompt).or_else(|error| {
        refuse!("cannot ask for the passphrase on a terminal ({error}); give {option}")
    })
}

/// A passphrase that is being chosen, in which a slip would lose the pool.
pub fn choose(key_file: Option<&Path>, option: &str) -> Result<Passphrase> {
    if let Some(path) = key_file {
        return read(path);
    }
    let ask = |prompt| Passphrase::chosen_from_keys(&read_keys(prompt, option)?);
    let first = ask("New passphrase: ")?;
    if first != ask("The same again: ")? {
        refuse!("the two passphrases differ; nothing was changed");
    }
    Ok(first)
}

/// This also keeps the user's other programs from reading the process's memory.
fn forbid_core_dumps() -> Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .map_err(|error| Error::Refused(format!("cannot keep the key out of core dumps: {error}")))
}
