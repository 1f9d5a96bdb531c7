//! Faults in a seeded order, with every answer held against the record of earlier ones.
//!
//! `CELLGATE_FAULT_SEED` and `CELLGATE_FAULT_STEPS` choose another run, or a longer one.

mod builds;
mod kinds;
mod rig;

use self::{kinds::Fault, rig::Rig};
use crate::support::noise;

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: u64) -> u64 {
        self.0 += 1;
        u64::from_le_bytes(noise(self.0, 8)[..].try_into().unwrap()) % sides
    }
}

#[tokio::test]
async fn no_order_of_faults_breaches_the_wall_or_breaks_a_promise() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let mut rig = Rig::start(Dice(setting("CELLGATE_FAULT_SEED", 1) << 32)).await;
    // As from a deck of cards, so that a run meets every kind before it meets one again.
    let mut deck: Vec<Fault> = Vec::new();
    for step in 1..=setting("CELLGATE_FAULT_STEPS", 5) {
        if deck.is_empty() {
            deck.extend(Fault::DECK);
        }
        let fault = deck.swap_remove(rig.dice.roll(deck.len() as u64) as usize);
        eprintln!("step {step}: {fault:?}");
        fault.strike(&mut rig).await;
        rig.check_workers();
    }
    rig.finish().await;
}
