//! Remote execution, through a router.

mod actions;
mod bazel;
mod executor;
mod full;
mod lifecycle;
mod pools;
mod rig;
mod sandbox;
mod streams;
mod wall;
