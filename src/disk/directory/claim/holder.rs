//! Who made a claim, and whether this machine can tell that they are gone.

use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::LazyLock;

use twox_hash::XxHash3_64;

const PREFIX: &str = "twillfs.claim.";

/// Another program that may be writing a disk. Its message follows the disk's path.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rival {
    #[error("is in use by another mount or command on this machine; unmount it, or wait for it")]
    Here,
    /// On the machine or in the container of this name, which cannot be asked.
    #[error(
        "is claimed by a mount on {0}; unmount the pool there. If {0} is down, or no longer has \
         the pool open, delete {PREFIX}* from each of the pool's directories and try again"
    )]
    Elsewhere(String),
}

pub struct Holder {
    origin: Origin,
    /// Names an abstract socket, which the kernel closes however the holder ends.
    token: u64,
}

#[derive(Clone)]
struct Origin {
    machine: u64,
    boot: u64,
    /// The network namespace, beyond which an abstract socket cannot be seen.
    network: u64,
    host: String,
}

static HERE: LazyLock<Origin> = LazyLock::new(Origin::find);

impl Origin {
    fn find() -> Origin {
        let id = |path| {
            let text = std::fs::read_to_string(path).ok().filter(|text| text.len() >= 32)?;
            Some(XxHash3_64::oneshot(text.trim().as_bytes()))
        };
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let known_boot = id("/proc/sys/kernel/random/boot_id");
        let boot = known_boot.unwrap_or_else(|| fastrand::u64(..));
        // Lacking either id, no other boot may pass for this machine's. Clones often share the
        // machine's id, so the name counts too.
        let machine = known_boot.and(id("/etc/machine-id")).unwrap_or(boot);
        let is_portable = |letter: &char| letter.is_ascii_alphanumeric() || *letter == '-';
        let short_host = host.split('.').next().unwrap_or_default();
        Origin {
            machine: XxHash3_64::oneshot_with_seed(machine, host.as_bytes()),
            boot,
            network: std::fs::metadata("/proc/self/ns/net").map_or(0, |it| it.ino()),
            host: short_host.chars().filter(is_portable).collect(),
        }
    }
}

impl Holder {
    /// This process, for as long as it keeps the socket.
    pub fn new() -> io::Result<(Holder, UnixDatagram)> {
        let holder = Holder { origin: HERE.clone(), token: fastrand::u64(..) };
        let socket = UnixDatagram::bind_addr(&holder.address()?)?;
        // Nothing reads it, so nothing may be queued on it.
        socket.shutdown(std::net::Shutdown::Read)?;
        Ok((holder, socket))
    }

    pub fn file_name(&self) -> String {
        let Holder { origin: Origin { machine, boot, network, host }, token } = self;
        format!("{PREFIX}{host}.{machine:x}.{boot:x}.{network:x}.{token:x}")
    }

    pub fn parse(file_name: &str) -> Option<Holder> {
        let mut fields = file_name.strip_prefix(PREFIX)?.split('.');
        let host = crate::text::plain(fields.next()?);
        let mut number = || u64::from_str_radix(fields.next()?, 16).ok();
        let origin = Origin { machine: number()?, boot: number()?, network: number()?, host };
        Some(Holder { origin, token: number()? })
    }

    /// None if the holder is surely gone.
    pub fn rival(&self) -> Option<Rival> {
        let (origin, here) = (&self.origin, &*HERE);
        if (origin.boot, origin.network) == (here.boot, here.network) {
            let knock = || UnixDatagram::unbound()?.connect_addr(&self.address()?);
            let is_gone = knock().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
            return (!is_gone).then_some(Rival::Here);
        }
        let has_rebooted = origin.machine == here.machine && origin.boot != here.boot;
        (!has_rebooted).then(|| Rival::Elsewhere(origin.host.clone()))
    }

    fn address(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(format!("{PREFIX}{:x}", self.token))
    }
}
