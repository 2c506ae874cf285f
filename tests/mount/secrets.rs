//! What an encrypted pool's daemon keeps in its memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::*;

/// Whether any writable memory of the pool's daemon holds `text`.
fn remembers(pool: &Pool, text: &str) -> bool {
    let process = format!("/proc/{}", pool.daemon());
    let (memory, maps) = (File::open(format!("{process}/mem")), format!("{process}/maps"));
    let (memory, maps) = (memory.unwrap(), fs::read_to_string(maps).unwrap());
    maps.lines().filter(|line| line.contains(" rw")).any(|line| {
        let mut bounds = line.split(['-', ' ']).map(|it| u64::from_str_radix(it, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut bytes, start).is_ok()
            && String::from_utf8_lossy(&bytes).contains(text)
    })
}

#[test]
fn the_daemon_forgets_the_passphrase() {
    sandboxed(|| {
        // The allocator overwrites the start of what is freed.
        fs::write("key", "a long way round to the words that matter: open sesame\n").unwrap();
        let pool = Pool::blank("pool", &[Backing::Memory(32); 3]);
        pool.create("--encrypt --key-file key");
        pool.mount("-o key-file=key");
        assert!(remembers(&pool, pool.disks[0].to_str().unwrap()));
        assert!(!remembers(&pool, "open sesame"));
    });
}
