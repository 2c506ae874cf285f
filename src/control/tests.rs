//! The control socket with a stand-in daemon, and its decoders with hostile bytes.

use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use super::wire::{self, MAX_REQUEST_BYTES};
use super::*;
use crate::repair::JobKind;
use crate::repair::JobRequest;

struct Echo(u32);

impl Handler for Echo {
    fn identity(&self) -> Identity {
        Identity { pid: self.0, ..Identity::default() }
    }

    fn handle(&self, request: Request, _: Tell<'_>) -> anyhow::Result<Reply> {
        anyhow::ensure!(!matches!(request, Request::Unseal), "not sealed");
        Ok(Reply::Notes(vec![format!("{request:?}")]))
    }
}

/// No real device has a number this large.
fn unused_device() -> u64 {
    fastrand::u64(1 << 63..)
}

fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn requests() -> Vec<Request> {
    let longest = || OsString::from_vec(vec![0xff; 4096]);
    vec![
        Request::Status { patient: true },
        Request::SetReadOnly(false),
        Request::Offline { disk: "a\nb".into() },
        Request::Replace { old: longest(), new: longest() },
        Request::Start(JobRequest::Restripe { code: Some("star".into()) }),
        Request::Start(JobRequest::Scrub {
            limit_bytes_per_second: Some(u64::MAX),
            oldest_percent: Some(7),
        }),
        Request::Cancel(JobKind::Scrub),
        Request::Close,
    ]
}

#[test]
fn requests_arrive_intact_and_refusals_come_back() {
    let device = unused_device();
    Server::start(device, Arc::new(Echo(1))).unwrap();
    let mut client = Client::connect(own_uid(), device).unwrap().unwrap();
    assert_eq!(client.call(&Request::Unseal).err().unwrap().to_string(), "not sealed");
    for request in requests() {
        let reply = client.call(&request).unwrap();
        assert!(matches!(reply, Reply::Notes(notes) if notes == [format!("{request:?}")]));
    }
}

#[test]
fn the_newest_daemon_of_a_device_answers() {
    let device = unused_device();
    for pid in 1..=3 {
        Server::start(device, Arc::new(Echo(pid))).unwrap();
    }
    let client = Client::connect(own_uid(), device).unwrap().unwrap();
    assert_eq!(client.identity.pid, 3);
}

#[test]
fn a_listener_that_is_not_the_owner_is_passed_over() {
    let (device, other_uid) = (unused_device(), own_uid() + 1);
    let _look_alike = address::listen(other_uid, device).unwrap();
    assert!(Client::connect(other_uid, device).unwrap().is_none());
}

#[test]
fn callers_are_limited_and_their_places_come_back() {
    let device = unused_device();
    let server = Server::start(device, Arc::new(Echo(1))).unwrap();
    let connect = || Client::connect(own_uid(), device);
    let callers: Vec<_> = (0..64).map(|_| connect().unwrap().unwrap()).collect();
    assert!(connect().err().unwrap().to_string().contains("too many"));
    drop(callers);
    server.wait_for_callers(Duration::from_secs(30));
    assert!(connect().unwrap().is_some());
}

#[test]
fn nonsense_gets_a_refusal_and_the_daemon_goes_on() {
    let device = unused_device();
    Server::start(device, Arc::new(Echo(1))).unwrap();
    let mut stream = address::connect(own_uid(), Some(device)).unwrap().next().unwrap();
    stream.write_all(b"{\"Format\":1}\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("does not know this request"), "{answer}");
    assert!(Client::connect(own_uid(), device).unwrap().is_some());
}

#[test]
fn an_endless_message_is_cut_off_at_the_limit() {
    let mut endless = BufReader::new(io::repeat(b'[').take(u64::MAX));
    let error = wire::receive::<Request>(&mut endless, MAX_REQUEST_BYTES).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    assert!(u64::MAX - endless.get_ref().limit() <= 2 * MAX_REQUEST_BYTES);
}

#[test]
fn no_bytes_make_a_decoder_panic() {
    let mut samples = vec![[&b"{\"Status\":{\"x\":"[..], &[b'['; 60_000], b"\n"].concat()];
    let replies = [Reply::Greeting(Identity::default()), Reply::Progress(Progress::Finished(None))];
    for line in
        requests().iter().map(serde_json::to_vec).chain(replies.iter().map(serde_json::to_vec))
    {
        samples.push([line.unwrap(), b"\n".to_vec()].concat());
    }
    let mut random = fastrand::Rng::with_seed(1);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..10_000 {
        let mut bytes = random.choice(&samples).unwrap().clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            let donor = random.choice(&samples).unwrap();
            match random.u8(..4) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, random.digit(10) as u8),
                2 => bytes.truncate(at + 1),
                _ => drop(bytes.splice(at..at, donor[random.usize(..donor.len())..].to_vec())),
            }
        }
        let request = wire::receive::<Request>(&mut &bytes[..], MAX_REQUEST_BYTES);
        let reply = wire::receive::<Reply>(&mut &bytes[..], wire::MAX_REPLY_BYTES);
        *if request.is_ok() || reply.is_ok() { &mut accepted } else { &mut refused } += 1;
    }
    assert!(accepted > 50 && refused > 50, "{accepted} accepted, {refused} refused");
}
