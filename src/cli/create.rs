//! `twillfs create`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustix::process::{getegid, geteuid};

use super::EXIT_OK;
use super::shared::code_choice::CodeChoice;
use super::shared::health::warning;
use super::shared::output::{self, count, say};
use super::shared::{passphrase, paths};
use crate::code::{Code, CodeName};
use crate::crypt::Cost;
use crate::disk::RealHost;
use crate::fs::{Filesystem, Owner};
use crate::pool::{CreateOptions, Created, Encryption, Options, Pool, Unlock};
use crate::text::size;
use crate::volume::Compression;

/// Make a pool of empty directories, one on each disk
///
/// The default code, evenodd, survives any two lost disks. `twillfs plan` compares the codes.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: CodeChoice,
    /// When a grid with a superparity disk computes it [default: sealed]
    #[arg(long, value_name = "WHEN")]
    superparity: Option<Superparity>,
    /// A directory on a fast disk, to hold only metadata; may be given more than once
    #[arg(long, value_name = "DIR")]
    metadata: Vec<PathBuf>,
    /// Compress data with zstd, or zstd:LEVEL with a level from 1 to 19
    #[arg(long, alias = "compression", value_name = "HOW", default_value = "off")]
    compress: Compression,
    /// Encrypt contents, names and attributes; a lost passphrase is a lost pool
    #[arg(long)]
    encrypt: bool,
    /// Read the passphrase from this file, and do not ask for it
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    /// For a grid: the data disks row by row, the row parities, the column parities, the superparity
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Superparity {
    /// At `twillfs seal`
    Sealed,
    /// On every write
    Live,
}

pub fn run(args: Args) -> Result<u8> {
    let (disks, metadata_paths) = (resolve(&args.directories)?, resolve(&args.metadata)?);
    let all = [&disks[..], &metadata_paths].concat();
    paths::check_apart(&all)?;
    paths::check_distinct(&all)?;
    let code = args.choice.resolve(disks.len())?.unwrap_or(CodeName::Evenodd);
    let has_superparity = Code::get(&code, disks.len())?.superparity_column().is_some();
    ensure!(
        has_superparity || args.superparity.is_none(),
        "this pool has no superparity disk; that takes --code grid:RxC and RC+R+C+1 directories"
    );
    let live_superparity = args.superparity == Some(Superparity::Live);

    let beside = match metadata_paths.len() {
        0 => String::new(),
        fast => format!(", and {}", count(fast, "metadata disk")),
    };
    let choose = || passphrase::choose(args.key_file.as_deref(), "--key-file FILE");
    let encryption = args.encrypt.then(choose).transpose()?;
    let encryption = encryption.map(|passphrase| Encryption { passphrase, cost: Cost::USUAL });
    let options =
        CreateOptions { code: code.clone(), live_superparity, metadata_paths, encryption };
    let created = create(&disks, &options, args.compress)?;
    created.warnings.iter().for_each(output::warn);
    paths::warn_if_on_root_filesystem(&all);
    let once_sealed =
        if has_superparity && !live_superparity { ", and of any 3 once sealed" } else { "" };
    say(format!(
        "Created a pool of {} disks with the code {code}{beside}: {} usable.\n\
         It survives the loss of any {}{once_sealed}.\n\
         Mount it with `twillfs mount DIR... MNT`.",
        disks.len(),
        size(created.usable_bytes),
        count(created.tolerance, "disk")
    ))?;
    if args.encrypt {
        say(
            "It is encrypted. A lost passphrase is a lost pool: nobody can recover it, so keep a \
             copy away from this machine.",
        )?;
    }
    Ok(EXIT_OK)
}

fn resolve(typed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    paths::split_lists(typed)?.iter().map(|path| paths::directory(path)).collect()
}

/// Labels the directories, and gives the pool a root directory that belongs to this user.
pub fn create(
    disks: &[PathBuf],
    options: &CreateOptions,
    compression: Compression,
) -> Result<Created> {
    let host = Arc::new(RealHost::new());
    let mut created = Pool::create(host.clone(), disks, options)?;
    let owner = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() };
    let format = || -> Result<()> {
        let unlock =
            options.encryption.clone().map_or(Unlock::Never, |it| Unlock::With(it.passphrase));
        let paths = [disks, &options.metadata_paths].concat();
        let pool = Pool::open(host, &paths, Options { unlock, ..Options::default() })?;
        Filesystem::format(pool.volume(), owner)?;
        pool.volume().set_compression(compression)?;
        created.warnings.extend(pool.status().disks.iter().filter_map(warning));
        pool.save_inventory()?;
        Ok(pool.close()?)
    };
    format().context("the pool is only half made; empty its directories and try again")?;
    Ok(created)
}
