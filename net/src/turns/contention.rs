//! Whether the process serves more than one tenant just now. Its threads share their cores, so they all go by this.

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cellgate_model::TenantName;
use foldhash::fast::FixedState;

/// A tenant counts as alone once no other has called for between one and two of these.
const PERIOD: Duration = Duration::from_secs(2);

/// The hash of the name in the latest call. Nothing was called before the first.
static LAST_TENANT: AtomicU64 = AtomicU64::new(NOBODY);
const NOBODY: u64 = 0;
static HAS_CHANGED: AtomicBool = AtomicBool::new(false);
static IS_CONTENDED: AtomicBool = AtomicBool::new(false);

pub fn is_contended() -> bool {
    IS_CONTENDED.load(Relaxed)
}

pub fn note_call(tenant: &TenantName) {
    // Nothing is written while nothing changes, so that the threads do not fight over these bytes.
    if HAS_CHANGED.load(Relaxed) {
        return;
    }
    let hash = FixedState::default().hash_one(tenant);
    if LAST_TENANT.load(Relaxed) != hash && LAST_TENANT.swap(hash, Relaxed) != NOBODY {
        HAS_CHANGED.store(true, Relaxed);
        IS_CONTENDED.store(true, Relaxed);
    }
}

/// Runs for as long as the process serves tenants.
pub async fn keep_watch() {
    // `cellgate dev` runs a router and cells in one process, and one watch serves them all.
    static WATCH: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _only = WATCH.lock().await;
    loop {
        tokio::time::sleep(PERIOD).await;
        IS_CONTENDED.store(HAS_CHANGED.swap(false, Relaxed), Relaxed);
    }
}
