//! Measures how far a standby is behind its owner.

use cellgate_model::Timestamp;
use metrics::{Gauge, Label};

/// A standby's lag. It goes back to zero when the task ends, or its last value would keep an alert firing.
pub struct Lag {
    gauge: Gauge,
    /// The standby has what the owner had then.
    level_at: Timestamp,
    /// On the stream that is open now.
    has_caught_up: bool,
}

impl Lag {
    pub fn new(labels: Vec<Label>) -> Self {
        let gauge = metrics::gauge!("cellgate_cell_standby_lag_seconds", labels);
        Self { gauge, level_at: Timestamp::now(), has_caught_up: false }
    }

    /// Takes in that a notice was stored.
    pub fn stored(&mut self, sent_at: Timestamp, ends_listing: bool) {
        self.has_caught_up |= ends_listing;
        if self.has_caught_up {
            self.level_at = sent_at;
        }
        self.gauge.set(Timestamp::now().since(self.level_at));
    }

    /// A tenant that wrote nothing lately was not behind before the stream broke.
    pub fn stream_broke(&mut self) {
        self.stored(Timestamp::now(), false);
        self.has_caught_up = false;
    }
}

impl Drop for Lag {
    fn drop(&mut self) {
        self.gauge.set(0);
    }
}
