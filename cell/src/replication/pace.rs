//! Limits the rate of background copying.

use std::time::Duration;

use cellgate_net::cluster::Snapshots;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Timers count milliseconds, so smaller debts are left to add up.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// One rate for all the copying of a cell.
///
/// Each task pays for one piece at a time and then goes to the back, so tenants that copy at once get equal shares.
pub struct Pace {
    snapshots: Snapshots,
    /// When all that was copied so far is paid for.
    paid_at: Mutex<Instant>,
}

impl Pace {
    pub fn new(snapshots: Snapshots) -> Self {
        Self { snapshots, paid_at: Mutex::new(Instant::now()) }
    }

    pub async fn spend(&self, bytes: u64) {
        let bytes_per_second = self.snapshots.load().limits().copy_bytes_per_second;
        let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
        let paid_at = {
            let mut paid_at = self.paid_at.lock();
            *paid_at = Instant::now().max(*paid_at) + cost;
            *paid_at
        };
        if paid_at > Instant::now() + SHORTEST_PAUSE {
            tokio::time::sleep_until(paid_at).await;
        }
    }
}
