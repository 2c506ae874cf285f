//! twillfs stripes files over backing directories with XOR erasure codes.

mod cli;
mod code;
mod codec;
mod control;
mod crypt;
mod daemon;
mod disk;
mod error;
mod events;
mod fs;
mod fuse;
mod meta;
mod pool;
mod repair;
mod runs;
mod sabotage;
#[cfg(test)]
mod simulation;
mod stripe;
mod text;
mod volume;

pub use cli::main as run;
