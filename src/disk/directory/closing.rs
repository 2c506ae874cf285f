//! Closes a disk's files without hanging on them.

use std::ops::Deref;
use std::sync::mpsc;
use std::time::Duration;

use crate::disk::Stopwatch;

const CLOSE_WAIT: Duration = Duration::from_secs(2);

/// Closing a file waits for its server, if it has one. Such a value is dropped on a thread of its
/// own, which is left behind, locks and all, if that takes long.
pub struct Closing<T: Send + 'static> {
    value: Option<T>,
    may_hang: bool,
}

impl<T: Send> Closing<T> {
    pub fn new(value: T, may_hang: bool) -> Self {
        Self { value: Some(value), may_hang }
    }
}

impl<T: Send> Deref for Closing<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("only dropping takes the value")
    }
}

impl<T: Send> Drop for Closing<T> {
    fn drop(&mut self) {
        if self.may_hang {
            let (value, (closed, wait)) = (self.value.take(), mpsc::channel::<()>());
            // If no thread can start, both are dropped here.
            let _ =
                std::thread::Builder::new().name("close".into()).spawn(|| drop((value, closed)));
            let _ = Stopwatch::start().receive(&wait, CLOSE_WAIT);
        }
    }
}
