use super::*;

struct Waiting {
    label: &'static str,
    place: Place,
    turn: Turn,
}

fn join(queue: &Arc<Queue>, label: &'static str, weight: u32, priority: i32) -> Waiting {
    let tenant = format!("spoke-{}", label.split('/').next().unwrap()).parse().unwrap();
    let (place, turn) = queue.join(&tenant, weight, priority).unwrap();
    Waiting { label, place, turn }
}

/// Runs `count` actions in a pool of one slot, each for as long as `seconds` says, and lists them.
fn run(queue: &Queue, all: &mut [Waiting], count: usize, seconds: fn(&str) -> u64) -> Vec<&'static str> {
    let next = |_| {
        let (label, _slot) = all.iter_mut().find_map(|each| Some((each.label, each.turn.0.try_recv().ok()?))).unwrap();
        let state = &mut *queue.0.lock();
        state.count_time(state.counted_at + Duration::from_secs(seconds(label)));
        label
    };
    (0..count).map(next).collect()
}

#[test]
fn a_newcomer_gets_the_next_slot_however_many_wait() {
    let queue = Queue::new(1, 2000);
    let mut all: Vec<_> = (0..1000).map(|_| join(&queue, "noisy", 1000, i32::MIN)).collect();
    all.push(join(&queue, "quiet", 1, i32::MAX));
    assert_eq!(run(&queue, &mut all, 3, |_| 1), ["noisy", "quiet", "noisy"]);
}

#[test]
fn slot_time_is_shared_by_weight_and_not_by_count() {
    let queue = Queue::new(1, 2000);
    let mut all: Vec<_> = (0..200).flat_map(|_| [join(&queue, "heavy", 3, 0), join(&queue, "light", 1, 0)]).collect();
    // Three times the weight and actions of a third the length make nine for one.
    let order = run(&queue, &mut all, 100, |label| if label == "heavy" { 1 } else { 3 });
    assert_eq!(order.iter().filter(|label| **label == "light").count(), 10);
}

#[test]
fn priorities_order_one_tenants_actions() {
    let queue = Queue::new(1, 10);
    let mut all = [("aa/first", 9), ("aa/late", 5), ("aa/usual", 0), ("aa/urgent", -1), ("aa/hastened", 7)]
        .map(|(label, priority)| join(&queue, label, 1, priority));
    all[4].place.hasten(-2);
    assert_eq!(run(&queue, &mut all, 5, |_| 1), ["aa/first", "aa/hastened", "aa/urgent", "aa/usual", "aa/late"]);
    assert_eq!(queue.load(), (0, 0));
}

#[test]
fn a_full_queue_turns_away_the_longest_line() {
    let queue = Queue::new(1, 3);
    let mut flood: Vec<_> = (0..4).map(|_| join(&queue, "noisy", 1, 0)).collect();
    assert!(queue.join(&"spoke-noisy".parse().unwrap(), 1, 0).is_err());
    let quiet = join(&queue, "quiet", 1, 0);
    assert!(matches!(flood[3].turn.0.try_recv(), Err(oneshot::error::TryRecvError::Closed)));
    assert_eq!(queue.load(), (3, 1));
    drop((flood, quiet));
    assert_eq!(queue.load(), (0, 0));
}
