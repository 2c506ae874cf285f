//! The log: standard error in the foreground, syslog in the background.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use env_logger::{Builder, Target};
use log::{Level, LevelFilter};

static IS_FOR_SYSLOG: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
pub enum Sink {
    Stderr,
    Syslog,
}

/// A command says all that it has to say by itself, so it logs only if `RUST_LOG` asks.
pub(crate) fn log_if_asked() {
    if variable("RUST_LOG").is_some() {
        install();
    }
}

/// Starts the daemon's log. From here on a panic is logged and ends the process: with one thread
/// gone, the pool would hang or write on broken state.
pub fn start(sink: Sink) {
    IS_FOR_SYSLOG.store(sink == Sink::Syslog, Relaxed);
    install();
    let print_backtrace = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        log::error!("stopping on a bug; what was synced is safe: {panic}");
        print_backtrace(panic);
        std::process::abort();
    }));
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

fn filters() -> String {
    let level = variable("TWILLFS_LOG").and_then(|name| name.parse().ok());
    if let (None, Some(filters)) = (level, variable("RUST_LOG")) {
        return filters;
    }
    let ours = level.unwrap_or(LevelFilter::Info);
    // fuser warns of everyday things, such as a request that is left to the kernel.
    let others = if ours == LevelFilter::Trace { ours } else { ours.min(LevelFilter::Error) };
    format!("{others},{}={ours}", env!("CARGO_CRATE_NAME"))
}

/// Does nothing the second time.
fn install() {
    let mut builder = Builder::new();
    builder.parse_filters(&filters()).target(Target::Pipe(Box::new(Outlet)));
    builder.format(|line, record| {
        let (word, severity) = match record.level() {
            Level::Error => ("error: ", libc::LOG_ERR),
            Level::Warn => ("warning: ", libc::LOG_WARNING),
            Level::Info => ("", libc::LOG_INFO),
            Level::Debug | Level::Trace => ("", libc::LOG_DEBUG),
        };
        if IS_FOR_SYSLOG.load(Relaxed) {
            let (priority, pid) = (libc::LOG_DAEMON | severity, std::process::id());
            write!(line, "<{priority}>twillfs[{pid}]: {}", record.args())
        } else {
            writeln!(line, "twillfs: {word}{}", record.args())
        }
    });
    let _ = builder.try_init();
}

/// Gets each record in one `write`.
struct Outlet;

impl Write for Outlet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !IS_FOR_SYSLOG.load(Relaxed) {
            return io::stderr().write(line);
        }
        // Unlike syslog(3) this never waits: the log may be stuck on the very disk that it is about.
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to(line, "/dev/log")
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
