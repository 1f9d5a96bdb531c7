//! Who gets the next slot.

use futures_util::{FutureExt, future::LocalBoxFuture};

use super::*;

fn gate(slots: u64, waiting: u64) -> &'static Gate {
    Gates::new(
        &Limits {
            calls_in_flight: slots,
            calls_waiting: waiting,
            queue_timeout: Duration::from_mins(1),
            ..Limits::default()
        },
        1 << 40,
    )
    .builds
}

fn wait<'a>(gate: &'static Gate, share: &'a Arc<Share>) -> LocalBoxFuture<'a, Result<Permit, Refusal>> {
    let mut call = gate.admit(share).boxed_local();
    assert!((&mut call).now_or_never().is_none());
    call
}

#[tokio::test]
async fn a_quiet_tenant_gets_the_next_slot_and_a_place_in_a_full_queue() {
    let (gate, noisy, quiet) = (gate(2, 3), Arc::default(), Arc::default());
    let mut held = vec![gate.admit(&noisy).await.unwrap(), gate.admit(&noisy).await.unwrap()];
    let mut flood: Vec<_> = (0..3).map(|_| wait(gate, &noisy)).collect();
    let late = wait(gate, &quiet);
    assert!(flood.pop().unwrap().await.is_err());

    held.pop();
    let permit = late.await.unwrap();
    assert!((&mut flood[0]).now_or_never().is_none());
    drop(permit);
    assert!(flood.remove(0).await.is_ok());
}

#[tokio::test]
async fn tenants_whose_calls_stall_leave_slots_for_the_next() {
    let gate = gate(160, 10);
    let take_all = |share: Arc<Share>| std::iter::from_fn(move || gate.try_take(&share)).collect::<Vec<_>>();
    let stalled: Vec<_> = (0..3).map(|_| take_all(Arc::default())).collect();
    assert_eq!(stalled.iter().map(Vec::len).collect::<Vec<_>>(), [150, 5, 3]);
    assert!(gate.admit(&Arc::default()).await.is_ok());
}

#[tokio::test]
async fn a_call_that_memory_keeps_out_waits_beyond_the_queues_timeout() {
    let limits = Limits { queue_timeout: Duration::ZERO, ..Limits::default() };
    let gate = Gates::new(&limits, 2 * CALL_BYTES).builds;
    let share = Arc::default();
    let only_slot = gate.admit(&share).await.unwrap();
    let mut next = wait(gate, &share);
    assert!(tokio::time::timeout(Duration::from_millis(5), &mut next).await.is_err());
    drop(only_slot);
    assert!(next.await.is_ok());
}

#[tokio::test]
async fn calls_that_give_up_leave_no_slot_taken() {
    let (gate, share) = (gate(1, 10), Arc::default());
    let held = gate.admit(&share).await.unwrap();
    let (before_its_turn, after_its_turn) = (wait(gate, &share), wait(gate, &share));
    drop((before_its_turn, held, after_its_turn));
    assert_eq!((gate.slots.taken(), gate.waiting.load(SeqCst), share.waiting.load(SeqCst)), (0, 0, 0));
}
