//! A command's end of the control socket.

use std::collections::BTreeSet;
use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::message::{Identity, Reply, Request, Tell};
use super::transfer::{Line, TransferRequest};
use super::{address, wire};

/// A greeting needs no disk, so only a stopped or starved daemon is this slow.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    pub identity: Identity,
}

impl Client {
    /// The daemon of the mount with this owner and device, if one is listening.
    pub fn connect(owner_uid: u32, device: u64) -> Result<Option<Client>> {
        let mut streams = address::connect(owner_uid, Some(device))
            .context("cannot list the control sockets; is /proc mounted?")?;
        let greet = |stream| Client::greet(stream, GREETING_TIMEOUT);
        streams.next().map(greet).transpose()
    }

    /// The daemon that has a disk at one of these paths, given as plain text: this user's, or one of
    /// root's that lets this user look.
    pub fn holding(disks: &[String]) -> Option<Client> {
        let owners = BTreeSet::from([rustix::process::geteuid().as_raw(), 0]);
        (owners.into_iter().filter_map(|owner_uid| address::connect(owner_uid, None).ok()))
            .flatten()
            .filter_map(|stream| Client::greet(stream, SURVEY_TIMEOUT).ok())
            .find(|client| client.identity.disks.iter().any(|disk| disks.contains(disk)))
    }

    fn greet(stream: UnixStream, timeout: Duration) -> Result<Client> {
        stream.set_read_timeout(Some(timeout))?;
        let mut stream = BufReader::new(stream);
        let Reply::Greeting(identity) = receive(&mut stream)? else {
            bail!("the daemon did not introduce itself; is it another version of twillfs?");
        };
        stream.get_ref().set_read_timeout(None)?;
        Ok(Client { stream, identity })
    }

    /// Waits for the reply. A refusal is an error.
    pub fn call(&mut self, request: &Request) -> Result<Reply> {
        self.call_in_parts(request, &mut |_| Ok(()))
    }

    pub fn into_line(mut self, request: TransferRequest) -> Result<Line> {
        self.call(&Request::Transfer(request))?;
        Ok(Line(self.stream))
    }

    /// As `call`, and `hear` gets the parts that come first.
    pub fn call_in_parts(&mut self, request: &Request, hear: Tell<'_>) -> Result<Reply> {
        wire::send(self.stream.get_ref(), request).map_err(explain)?;
        loop {
            match receive(&mut self.stream)? {
                Reply::Part(part) => hear(part)?,
                reply => return Ok(reply),
            }
        }
    }
}

fn receive(stream: &mut BufReader<UnixStream>) -> Result<Reply> {
    match wire::receive(stream, wire::MAX_REPLY_BYTES).map_err(explain)? {
        Reply::Refused(reason) => Err(anyhow!(reason)),
        reply => Ok(reply),
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            anyhow!("the daemon does not answer; if it was stopped, let it go on with kill -CONT")
        }
        ErrorKind::InvalidData => {
            anyhow!("cannot understand the daemon ({error}); is it another version of twillfs?")
        }
        _ => anyhow!(
            "the daemon ended before it answered; mount the pool again, and any job will resume"
        ),
    }
}
