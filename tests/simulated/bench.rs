//! Measures twillfs on hardware that is not at hand: spinning disks, and very large pools.
//!
//! Run `cargo bench --bench simulated [-- spinning | huge | index | delete]`.

// The crate exports none of its layers, so they are compiled in. Only part of them is used.
#![allow(dead_code, unused_imports)]

#[path = "../../src/code/mod.rs"]
mod code;
#[path = "../../src/codec.rs"]
mod codec;
#[path = "../../src/crypt/mod.rs"]
mod crypt;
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

mod delete;
mod huge;
mod index;
mod machine;
mod spindle;
mod spinning;

type Benchmark = fn() -> anyhow::Result<()>;

/// `huge` is first, because it reports the peak memory of the process.
const BENCHMARKS: [(&str, Benchmark); 4] = [
    ("huge", huge::run),
    ("spinning", spinning::run),
    ("index", index::run),
    ("delete", delete::run),
];

fn main() -> anyhow::Result<()> {
    let names: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let known = BENCHMARKS.map(|(name, _)| name);
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        anyhow::bail!("there is no benchmark named {name}; give {} or nothing", known.join(", "));
    }
    tuning::tune();
    for (name, run) in BENCHMARKS {
        if names.is_empty() || names.iter().any(|other| other == name) {
            run()?;
        }
    }
    Ok(())
}
