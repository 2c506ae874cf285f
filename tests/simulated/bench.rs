//! Measures twillfs on hardware that is not at hand: spinning disks, and a pool of 100 TB.
//!
//! Run `cargo bench --bench simulated [-- spinning | huge]`.

// The crate exports none of its layers, so they are compiled in. Only part of them is used.
#![allow(dead_code, unused_imports)]

#[path = "../../src/code/mod.rs"]
mod code;
#[path = "../../src/codec.rs"]
mod codec;
#[path = "../../src/disk/mod.rs"]
mod disk;
#[path = "../../src/daemon/drivers.rs"]
mod drivers;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/events.rs"]
mod events;
#[path = "../../src/fs/mod.rs"]
mod fs;
#[path = "../../src/meta/mod.rs"]
mod meta;
#[path = "../../src/pool/mod.rs"]
mod pool;
#[path = "../../src/repair/mod.rs"]
mod repair;
#[path = "../../src/runs.rs"]
mod runs;
#[path = "../../src/sabotage.rs"]
mod sabotage;
#[path = "../../src/stripe/mod.rs"]
mod stripe;
#[path = "../../src/text.rs"]
mod text;
#[path = "../../src/daemon/tuning.rs"]
mod tuning;
#[path = "../../src/volume/mod.rs"]
mod volume;

mod huge;
mod machine;
mod spindle;
mod spinning;

fn main() -> anyhow::Result<()> {
    let names: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let Some(name) = names.iter().find(|name| *name != "huge" && *name != "spinning") {
        anyhow::bail!("there is no benchmark named {name}; give spinning, huge or nothing");
    }
    let is_chosen = |name: &str| names.is_empty() || names.iter().any(|other| other == name);
    tuning::tune();
    // First, because it reports the peak memory of the process.
    if is_chosen("huge") {
        huge::run()?;
    }
    if is_chosen("spinning") {
        spinning::run()?;
    }
    Ok(())
}
