//! What programs can rely on in a mounted pool, as `docs/semantics.md` states it.

#[path = "../common/mod.rs"]
mod common;

mod contents;
mod durability;
mod examples;
mod flags;
mod half_dead;
mod identity;
mod landing;
mod lifetime;
mod listing;
mod mapped;
mod names;
mod opens;
mod overlay;
mod permissions;
mod refused;
mod rollback;
mod room;
mod scale;
mod sharing;
mod support;
mod xattrs;
