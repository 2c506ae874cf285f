//! `twillfs replicate`.

mod address;
mod link;
mod meter;
mod receiver;
mod serve;
mod session;
mod source;

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use self::address::Address;
pub use self::link::Link;
pub use self::serve::serve;
pub use self::session::{News, Outcome, Route};
pub use self::source::{Daemon, Source};
use super::shared::output::{self, say};
use super::shared::transfer::{self, STRANGE_ANSWER};
use super::shared::{duration, rate, target};
use super::snapshot::parse_lock;
use super::{EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::control::transfer::{Answer, TransferRequest};
use crate::text::plain;

/// Send another pool every snapshot that is newer than the last one they share
///
/// Either pool may be on another machine. After a cut, the same command goes on where it stopped.
/// Exits 2 if the replica has lost data, or a snapshot could not be read and was skipped.
#[derive(clap::Args)]
pub struct Args {
    /// The mountpoint of the pool to copy; with a host, it is pulled from there
    #[arg(value_name = "[HOST:]SOURCE")]
    source: OsString,
    /// The replica's mountpoint; write ./ before a local one that has a colon
    #[arg(value_name = "[HOST:]DEST")]
    destination: OsString,
    /// The shell command that reaches HOST [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    rsh: Option<OsString>,
    /// Send at most this many bytes a second, such as 5M, or bits, such as 8Mbit/s
    #[arg(long, value_name = "RATE", value_parser = rate::parse)]
    limit: Option<u64>,
    /// If DEST's files have changed, keep them in a snapshot and put them right; send what it has lost
    #[arg(long)]
    rollback: bool,
    /// Let no command on DEST delete what it receives for this long, such as 30d
    #[arg(long, value_name = "DURATION", value_parser = parse_lock)]
    lock: Option<Duration>,
    /// Give up on a link over which nothing has passed for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Only say which snapshots would go, and about how many bytes
    #[arg(long)]
    dry_run: bool,
    /// Send nothing; drop the replica with this id or name from `status`, and let prune take its base
    #[arg(long, conflicts_with_all = ["rsh", "limit", "rollback", "lock", "timeout", "dry_run"])]
    forget: bool,
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    // The far end shows that it is alive once a second.
    let seconds = duration::parse(text, 1.0).filter(|seconds| (2.0..=1e8).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a time of at least 2s, such as 90s or 10min")
}

pub fn run(args: Args) -> Result<u8> {
    if args.forget {
        return forget(args.source.as_ref(), plain(&args.destination));
    }
    // A colon in the first path was no host before there was pulling.
    let source = match target::find_mount(args.source.as_ref()) {
        Ok(_) => Address::local(&args.source),
        Err(_) => Address::parse(&args.source)?,
    };
    let replica = Address::parse(&args.destination)?;
    let is_pull = source.is_remote();
    ensure!(!(is_pull && replica.is_remote()), "one of the two pools must be on this machine");
    ensure!(
        args.rsh.is_none() || is_pull || replica.is_remote(),
        "--rsh needs a host, as in HOST:{}",
        plain(&args.destination)
    );
    let listed_as = match (is_pull, replica.is_remote()) {
        (false, true) => plain(&args.destination),
        (false, false) => plain(replica.canonical_name()),
        (true, _) => {
            let (mountpoint, _) = target::find_mount(args.destination.as_ref())?;
            let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
            plain(format!("{host}:{}", mountpoint.display()))
        }
    };
    let start = |at: &Address, words: &[String]| {
        Link::start(at.command(args.rsh.as_deref(), words)?, args.timeout)
    };
    let mut source: Box<dyn Source> = match is_pull {
        true => Box::new(start(&source, &["send".into()])?),
        false => Box::new(Daemon(|request| transfer::ask(args.source.as_ref(), request))),
    };
    let mut receive = vec!["receive".to_owned()];
    receive.extend(args.rollback.then(|| "--rollback".into()));
    receive.extend(args.lock.map(|lock| format!("--lock={}ms", lock.as_millis())));
    let route = Route {
        source: &mut *source,
        connect: &mut || start(&replica, &receive),
        source_name: plain(&args.source),
        replica_name: plain(&args.destination),
        listed_as,
        alias: (!is_pull).then(|| replica.number()),
        bytes_per_second: args.limit,
        is_dry_run: args.dry_run,
        tell: &mut |news| match news {
            News::Result(line) => say(line),
            News::Warning(line) => {
                output::warn(line);
                Ok(())
            }
        },
    };
    Ok(if route.replicate()? == Outcome::Whole { EXIT_OK } else { EXIT_DATA_UNAVAILABLE })
}

fn forget(mountpoint: &Path, replica: String) -> Result<u8> {
    let Answer::Forgotten(name) =
        transfer::ask(mountpoint, TransferRequest::Forget(replica))?.answer()?
    else {
        bail!(STRANGE_ANSWER);
    };
    say(format!("Forgot the replica {name}. Prune no longer keeps a snapshot for it."))?;
    Ok(EXIT_OK)
}
