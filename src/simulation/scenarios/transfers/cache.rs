//! What a cache above the filesystem is told of a landing, and when.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Sender};

use super::*;
use crate::fs::{Cache, SNAPSHOT_DIRECTORY, Transition};

/// Passes on each inode that a landing has changed, and waits until that has been dealt with.
struct Relay {
    has_begun: AtomicBool,
    inodes: Sender<(InodeId, Sender<()>)>,
}

impl Cache for Relay {
    fn expect_landing(&self, _: bool) {
        self.has_begun.store(true, SeqCst);
    }

    fn expire_attributes(&self, inode: InodeId) -> bool {
        if self.has_begun.load(SeqCst) && inode != SNAPSHOT_DIRECTORY {
            let (done, wait) = mpsc::channel();
            self.inodes.send((inode, done)).unwrap();
            let _ = wait.recv();
        }
        false
    }
}

pub fn receive_telling(
    target: &Site,
    stream: &[u8],
    mut tell: impl FnMut(InodeId) + Send,
) -> Result<Receipt, Failure> {
    let (inodes, told) = mpsc::channel();
    target.fs.attach_cache(Arc::new(Relay { has_begun: false.into(), inodes }));
    std::thread::scope(|scope| {
        scope.spawn(move || told.into_iter().for_each(|(inode, _done)| tell(inode)));
        let received = target.fs.receive(stream, PLAIN, &());
        target.fs.attach_cache(Arc::new(()));
        received
    })
}

#[test]
fn a_file_is_in_transition_if_it_changes_and_a_directory_if_its_access_does() {
    let (mut source, target) = (Site::new("xor", 2), replica());
    ["same", "written"].into_iter().for_each(|name| source.put(name, 10));
    let [filled, closed, moved] =
        ["filled", "closed", "moved"].map(|name| source.make(ROOT, name, Kind::Directory));
    source.take("one");
    source.pass(&target, "one", None);
    source.fs.write(source.inode("written"), 10, b"x").unwrap();
    let new = source.make(filled, "new", Kind::File);
    let set = crate::fs::SetAttributes { permissions: Some(0o500), ..Default::default() };
    source.fs.set_attributes(closed, &set).unwrap();
    let (name, mode) = ("moved".as_ref(), crate::fs::RenameMode::Replace);
    source.fs.rename(ROOT, name, filled, name, mode).unwrap();
    source.take("two");

    let all = [ROOT, source.inode("same"), filled, source.inode("written"), new, closed, moved];
    let changing = || all.map(|id| target.fs.transition(id) == Transition::Changed);
    let mut seen = Vec::new();
    receive_telling(&target, &source.stream("two", Some("one")), |_| seen.push(changing()))
        .unwrap();
    seen.dedup();
    assert_eq!(seen, [[false, false, false, true, true, true, true]]);
    assert_eq!(changing(), [false; 7]);
}
