//! A large directory that is listed again and again, as Samba does for each new name.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};

use crate::support::*;

#[test]
fn every_listing_of_a_growing_directory_has_each_name_with_its_number_and_kind() {
    on_pool(|pool| {
        let mut expected = BTreeMap::new();
        for number in 0..620 {
            // Every length that a name can have, and so every padding.
            let name = OsString::from(format!("{number:x<0$}", number % 256));
            let path = pool.path(&name);
            match number % 3 {
                0 => fs::write(&path, vec![1; number]).unwrap(),
                1 => fs::create_dir(&path).unwrap(),
                _ => symlink("target", &path).unwrap(),
            }
            let made = fs::symlink_metadata(&path).unwrap();
            expected.insert(name, (made.ino(), made.file_type(), made.len()));
            if number < 600 {
                continue;
            }
            let describe = |entry: fs::DirEntry| {
                let length = entry.metadata().unwrap().len();
                (entry.file_name(), (entry.ino(), entry.file_type().unwrap(), length))
            };
            let entries = fs::read_dir(&pool.mountpoint).unwrap();
            let mut listed: Vec<_> = entries.map(|entry| describe(entry.unwrap())).collect();
            listed.sort_by(|a, b| a.0.cmp(&b.0));
            assert_eq!(listed, Vec::from_iter(expected.clone()));
        }
    });
}
