//! `twillfs key`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::EXIT_OK;
use super::shared::output::{self, say};
use super::shared::passphrase;
use super::shared::target::{Access, Target};
use crate::control::{Reply, Request};
use crate::crypt::{Cost, MasterKey};
use crate::disk::RealHost;
use crate::pool::Unlock;

/// Change the passphrase of an encrypted pool
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Change(Change),
}

/// Change the passphrase; no data is rewritten
///
/// The master key stays the same, so a copy of a disk from before the change, together with the old
/// passphrase, still opens everything.
#[derive(clap::Args)]
struct Change {
    /// A file with the present passphrase; without it, the terminal is asked
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// A file with the new passphrase; without it, the terminal is asked
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    /// The pool's mountpoint, a path inside it, or its directories
    #[arg(value_name = "MNT|DIR", required = true)]
    pool: Vec<PathBuf>,
}

/// The key is wrapped anew here, so that no secret crosses the control socket.
pub fn run(Args { command: Command::Change(args) }: Args) -> Result<u8> {
    // Only looking, so that a wrong passphrase changes nothing.
    let Reply::Envelope { pool, envelope: old } =
        call(&args, Access::Look, Unlock::Never, Request::Envelope)?
    else {
        bail!("the daemon sent no key; is it another version of twillfs?");
    };
    let present = match &args.key_file {
        Some(path) => passphrase::read(path)?,
        None => passphrase::ask("Present passphrase: ", "--key-file FILE")?,
    };
    let master = MasterKey::from_envelope(&old, pool, &present)?;
    let chosen = passphrase::choose(args.new_key_file.as_deref(), "--new-key-file FILE")?;
    let new = master.wrap(&RealHost::new(), pool, &chosen, Cost::USUAL)?;
    // A flipped bit on the way would lose the pool.
    MasterKey::from_envelope(&new, pool, &chosen)?;
    if let Reply::Notes(paths) =
        call(&args, Access::Repair, Unlock::With(present), Request::ChangeEnvelope { old, new })?
    {
        for path in paths {
            output::warn(format!(
                "{path} is not in use, so the old passphrase opens its label until it is back in \
                 use or wiped"
            ));
        }
    }
    say("The passphrase is changed. Update any key file that fstab names.\n\
         A copy of a disk from before now still opens with the old one.")?;
    Ok(EXIT_OK)
}

fn call(args: &Change, access: Access, unlock: Unlock, request: Request) -> Result<Reply> {
    let mut target = Target::find(&args.pool, access, unlock)?;
    let reply = target.call(request);
    // The labels have the answer by now, and an error would make it seem that they do not.
    if let Err(error) = target.close() {
        output::warn(format!("{error:#}"));
    }
    reply
}
