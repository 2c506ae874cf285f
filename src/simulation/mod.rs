//! The whole filesystem on simulated disks. `docs/internals/testing.md` gives the fault model.

mod rig;
mod scenarios;
mod schedules;
mod year;

use std::ops::Range;

/// `TWILLFS_SEEDS` as `FIRST..END`, or one seed.
fn chosen_seeds() -> Option<Range<u64>> {
    let setting = std::env::var("TWILLFS_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("TWILLFS_SEEDS is N or FIRST..END");
    Some(match setting.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&setting)..number(&setting) + 1,
    })
}
