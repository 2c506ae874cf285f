//! Directed tests: each sets up one situation on simulated disks and checks one claim.

mod allocations;
mod churn;
mod costs;
mod crowding;
mod cuts;
mod deferring;
mod fast;
mod features;
mod filling;
mod fuzz;
mod grids;
mod hangs;
mod harm;
mod identity;
mod losses;
mod metadata;
mod placing;
mod rebuilding;
mod replacing;
mod reshaping;
mod room;
mod scrubbing;
mod sickness;
mod site;
mod space;
mod threads;
