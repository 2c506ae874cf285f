//! One pool with its daemon's requests, and what it has promised to keep.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use crate::cli::parts::*;
use crate::control::transfer::{Answer, Line, TransferRequest};
use crate::control::{Request, SnapshotRequest};
use crate::daemon::{Service, serve_transfer};
use crate::disk::Host;
use crate::disk::sim::{DriveId, SimHost};
use crate::fs::transfer::{Guid, Terms};
use crate::fs::{Filesystem, InodeId, Kind, NewInode, Owner, ROOT, in_snapshot};
use crate::pool::{CreateOptions, Options, Pool};
use crate::simulation::rig::homes;
use crate::volume::{Snapshot, SnapshotId, name_of_time};

const DISK_BYTES: u64 = 16 << 20;
const FILE: &str = "work";
/// It takes a few frames, so that a link can be cut within it.
const BULK_BYTES: usize = 20_000;

/// What the one file holds: each write has the next number.
pub type Edition = u64;

pub struct Machine {
    pub host: Arc<SimHost>,
    drives: Vec<DriveId>,
    target: Target,
    /// Every snapshot that it has had, in the order in which they came.
    pub history: Vec<Entry>,
    /// The snapshots that a message or a command has promised to keep, each until a true time.
    pub promises: BTreeMap<Guid, Duration>,
}

#[derive(Clone)]
pub struct Entry {
    pub guid: Guid,
    pub date: Option<Duration>,
    pub edition: Option<Edition>,
}

/// Lets so many bytes of streams through.
struct Cut<S>(S, usize);

struct Limited<'a>(&'a mut dyn Write, &'a mut usize);

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.write(&bytes[..bytes.len().min(*self.1)])?;
        *self.1 -= written;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<S: Source> Source for Cut<S> {
    fn ask_into(
        &mut self,
        request: TransferRequest,
        output: &mut dyn Write,
    ) -> anyhow::Result<io::Result<Answer>> {
        let answer = self.0.ask_into(request, &mut Limited(output, &mut self.1))?;
        Ok(Ok(answer.map_err(|_| anyhow::anyhow!("the link was cut"))?))
    }
}

fn mount(host: &Arc<SimHost>, drives: &[DriveId]) -> Target {
    let pool = Pool::open(host.clone(), &homes(drives), Options::default()).unwrap();
    let filesystem = Arc::new(Filesystem::open(pool.volume().clone()).unwrap());
    Target::Unmounted(Service::still(pool, Some(filesystem)))
}

impl Machine {
    pub fn new(seed: u64) -> Machine {
        let host = SimHost::new(seed);
        let drives = Vec::from_iter((0..2).map(|_| host.add_drive(DISK_BYTES)));
        Pool::create(host.clone(), &homes(&drives), &CreateOptions::new("xor".parse().unwrap()))
            .unwrap();
        let target = mount(&host, &drives);
        Machine { host, drives, target, history: Vec::new(), promises: BTreeMap::new() }
    }

    fn service(&self) -> &Service {
        let Target::Unmounted(service) = &self.target else { unreachable!("it is opened here") };
        service
    }

    pub fn fs(&self) -> &Filesystem {
        self.service().filesystem().unwrap()
    }

    pub fn snapshots(&self) -> Vec<Arc<Snapshot>> {
        self.fs().volume().snapshots()
    }

    /// Cuts the power, and boots with a clock that is off by so much.
    pub fn reboot(&mut self, clock_error_seconds: i64) {
        self.fs().sync().unwrap();
        self.host.cut_power(None);
        self.host.set_clock_error(clock_error_seconds);
        self.target = mount(&self.host, &self.drives);
    }

    pub fn request(&mut self, request: SnapshotRequest) {
        self.target.call(Request::Snapshot(request)).unwrap();
        self.take_note();
    }

    /// Returns the snapshot that has the files from before.
    pub fn roll_back(&mut self, id: SnapshotId) -> String {
        let kept_in = self.fs().roll_back(id, &self.fs().keeper_name(), &()).unwrap().unwrap();
        self.take_note();
        kept_in
    }

    pub fn write(&self, edition: Edition) {
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        let found = self.fs().lookup(ROOT, FILE.as_ref());
        let file = found.or_else(|_| self.fs().create(ROOT, FILE.as_ref(), new)).unwrap().inode;
        self.fs().write(file, 0, &edition.to_le_bytes().repeat(BULK_BYTES / 8)).unwrap();
    }

    pub fn live_edition(&self) -> Option<Edition> {
        self.edition_below(ROOT)
    }

    pub fn edition_in(&self, snapshot: &Snapshot) -> Option<Edition> {
        self.edition_below(in_snapshot(ROOT, snapshot.id))
    }

    fn edition_below(&self, root: InodeId) -> Option<Edition> {
        let file = self.fs().lookup(root, FILE.as_ref()).ok()?.inode;
        let bytes = self.fs().read(file, 0, BULK_BYTES).unwrap();
        assert!(bytes == bytes[..8].repeat(BULK_BYTES / 8), "two editions are mixed");
        Some(Edition::from_le_bytes(bytes[..8].try_into().unwrap()))
    }

    /// The two commands of the timer. Returns the new snapshot.
    pub fn fire_timer(&mut self, retention: &Retention, lock: Option<Duration>) -> Guid {
        // The daemon would wait for this clock in vain.
        let now = self.host.wall_clock().duration_since(UNIX_EPOCH).unwrap();
        assert!(self.fs().volume().snapshot_named(&name_of_time(now)).is_none());
        self.request(SnapshotRequest::Create { name: None, lock });
        for snapshot in Pruning::of(&mut self.target, retention).unwrap().doomed {
            assert_eq!(prune(&mut self.target, &snapshot).unwrap(), None);
        }
        while self.fs().volume().free_shared().unwrap() {}
        self.history.last().unwrap().guid
    }

    /// Runs `replicate` through both daemons, and cuts the link after `most_bytes`. Returns its lines.
    pub fn replicate_to(
        &self,
        replica: &Machine,
        terms: Terms,
        most_bytes: usize,
    ) -> (Vec<String>, anyhow::Result<Outcome>) {
        let (mut lines, services) = (Vec::new(), [self.service(), replica.service()]);
        let outcome = thread::scope(|scope| {
            let call = |service, request| {
                let (near, far) = UnixStream::pair().unwrap();
                scope.spawn(move || serve_transfer(service, request, &far));
                near
            };
            let source = Daemon(|request| Ok(Line(BufReader::new(call(services[0], request)))));
            let route = Route {
                source: &mut Cut(source, most_bytes),
                connect: &mut || {
                    let socket = call(services[1], TransferRequest::Receive(terms));
                    Link::over(socket.try_clone()?, socket, Duration::from_secs(600))
                },
                source_name: "here".into(),
                replica_name: "there".into(),
                listed_as: "there".into(),
                alias: Some(1),
                bytes_per_second: None,
                is_dry_run: false,
                tell: &mut |(News::Result(line) | News::Warning(line))| {
                    lines.push(line);
                    Ok(())
                },
            };
            route.replicate()
        });
        (lines, outcome)
    }

    /// Adds to the history the snapshots that have come.
    pub fn take_note(&mut self) {
        let is_known =
            |it: &Arc<Snapshot>| self.history.iter().rev().any(|old| old.guid == it.label.guid);
        let all = self.snapshots();
        let first_new = all.iter().rposition(is_known).map_or(0, |last| last + 1);
        for snapshot in &all[first_new..] {
            let (label, edition) = (&snapshot.label, self.edition_in(snapshot));
            self.history.push(Entry { guid: label.guid, date: label.date(), edition });
        }
    }
}
