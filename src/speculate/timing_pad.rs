//! Keeping the client's secrets out of its timing.
//!
//! Between two of its messages the client samples and detokenizes. How long that takes depends on
//! the sampler and on what was accepted, and the server holds a clock.

use std::time::{Duration, Instant};

/// The time allowed for one row's work: several times what sampling from it takes.
const A_TOKEN: Duration = Duration::from_nanos(240);
const A_ROW: Duration = Duration::from_micros(200);
/// The same for work on the record of a KV cache, and for each slot that it visits.
const A_RECORD: Duration = Duration::from_micros(1200);
const A_SLOT: Duration = Duration::from_nanos(20);

/// Runs `work` on `rows` rows of logits, and returns at the next multiple of their allowance.
pub fn time_padded<T>(rows: usize, vocabulary: usize, work: impl FnOnce() -> T) -> T {
    padded((A_ROW + A_TOKEN * vocabulary as u32) * rows as u32, work)
}

/// Runs `work` on the record of a KV cache, whose time depends on how many of its slots are alive.
/// It would make this many `visits` to slots if all were.
pub fn time_padded_on_slots<T>(visits: usize, work: impl FnOnce() -> T) -> T {
    padded(A_RECORD + A_SLOT * visits as u32, work)
}

fn padded<T>(allowance: Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let output = work();
    std::thread::sleep(remaining(start.elapsed(), allowance));
    output
}

fn remaining(elapsed: Duration, allowance: Duration) -> Duration {
    allowance - Duration::from_nanos((elapsed.as_nanos() % allowance.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quick_and_slow_work_end_together() {
        let [quick, slow, overrun, allowance] = [1, 7, 9, 8].map(Duration::from_millis);
        assert_eq!(
            [quick, slow, overrun].map(|elapsed| elapsed + remaining(elapsed, allowance)),
            [allowance, allowance, 2 * allowance]
        );
    }
}
