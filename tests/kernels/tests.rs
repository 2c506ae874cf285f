//! The unit tests of the codes and their kernels, without the rest of the crate's.
//!
//! They build in a fraction of the time, which counts for another processor: `tests/outside/run aarch64`.

#[allow(unused)]
#[path = "../../src/code/mod.rs"]
mod code;
