//! Which reports of a prefill get a plain line, where there is no terminal for a bar.

use std::time::Duration;

/// A prefill with less than both of these left gets no first line.
const LONG_SECONDS: f64 = 3.0;
const LONG_BYTES: u64 = 1_000_000_000;
/// A later line needs another tenth done and the first of these pauses, or else the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];

/// One request's lines so far.
#[derive(Default)]
pub struct PrefillLines {
    /// The time of the last one, and the tenths that were done.
    last: Option<(Duration, u64)>,
}

impl PrefillLines {
    /// Whether a report that comes at the time `now` is to be printed.
    pub fn takes(&mut self, now: Duration, done: u64, left: u64, seconds_left: f64) -> bool {
        let tenths = 10 * done / (done + left).max(1);
        let is_due = match self.last {
            _ if left == 0 => false,
            None => seconds_left >= LONG_SECONDS || left >= LONG_BYTES,
            Some((then, shown)) => now - then >= PAUSES[usize::from(tenths == shown)],
        };
        if is_due {
            self.last = Some((now, tenths));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines of a prefill that reports five times a second.
    fn count_lines(seconds: u64) -> usize {
        let (mut lines, total) = (PrefillLines::default(), 5 * seconds);
        let is_taken = |&done: &u64| {
            let (now, left) = (Duration::from_millis(200 * done), total - done);
            lines.takes(now, done, left, left as f64 / 5.0)
        };
        (0..=total).filter(is_taken).count()
    }

    #[test]
    fn a_prefill_gets_a_line_for_each_tenth_or_minute_unless_it_is_short() {
        assert_eq!([2, 5, 100, 3600].map(count_lines), [0, 3, 10, 60]);
    }
}
