//! Share, run both parties on dealt correlations, open.

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use super::{COEFFICIENT_FRAC, Cost, Format, Party, Shares, coefficients, share_key, with_digests};
use crate::Result;
use crate::crypto::Prg;
use crate::device::Cpu;
use crate::net::pack::mask;
use crate::net::{Connection, Role};
use crate::preprocessing::{CorrelationPool, ideal};

/// The client's and the server's shares of one vector.
pub struct Shared(pub [Shares; 2]);

impl Shared {
    pub fn new(values: &[f64], format: Format) -> Self {
        Self::words(
            &values
                .iter()
                .map(|&value| format.encode(value))
                .collect::<Vec<_>>(),
            format,
        )
    }

    /// Bits above the format's are left as noise, which no protocol may depend on.
    pub fn words(values: &[u64], format: Format) -> Self {
        let mut prg = Prg::from_seed(values.iter().map(|&value| u128::from(value)).sum());
        let (client, noise) = (prg.words(values.len()), prg.words(values.len()));
        let server = values.iter().zip(&client).zip(noise);
        let server = server
            .map(|((value, share), noise)| {
                value.wrapping_sub(*share) ^ (noise & !mask(format.bits))
            })
            .collect();
        Self([client, server].map(|values| Shares { values, format }))
    }

    pub fn of(&self, party: &Party) -> Shares {
        self.0[party.role() as usize].clone()
    }

    pub fn open(&self) -> Vec<f64> {
        let format = self.0[0].format;
        open_words(self.0.clone().map(|shares| shares.values), format.bits)
            .into_iter()
            .map(|x| format.decode(x))
            .collect()
    }
}

pub fn open_words([client, server]: [Vec<u64>; 2], bits: u32) -> Vec<u64> {
    assert_eq!(client.len(), server.len());
    client
        .iter()
        .zip(server)
        .map(|(a, b)| a.wrapping_add(b) & mask(bits))
        .collect()
}

pub fn open_bits([client, server]: [Vec<u64>; 2]) -> Vec<bool> {
    assert!(client.iter().chain(&server).all(|&bit| bit < 2));
    client.iter().zip(server).map(|(a, b)| *a != b).collect()
}

/// Runs one protocol, and checks that it raises no alarm of overflow, and that it sends and uses up
/// exactly what `cost` says.
pub fn run<T: Send>(cost: Cost, protocol: impl AsyncFn(&Party) -> Result<T> + Sync) -> [T; 2] {
    let (outputs, alarms) = run_with_alarms(cost, 1, protocol);
    assert_eq!(alarms, [false], "a false alarm");
    outputs
}

/// Whether each of its `rows` has raised an alarm.
pub fn overflowing_rows(
    cost: Cost,
    rows: usize,
    protocol: impl AsyncFn(&Party) -> Result<()> + Sync,
) -> Vec<bool> {
    run_with_alarms(cost, rows, protocol).1
}

/// Each party's output, and whether each of the `rows` has raised an alarm.
pub fn run_with_alarms<T: Send>(
    cost: Cost,
    rows: usize,
    protocol: impl AsyncFn(&Party) -> Result<T> + Sync,
) -> ([T; 2], Vec<bool>) {
    let [(first, own), (second, peer)] = run_at_cost(cost, async |party| {
        with_digests(party, rows, protocol(party)).await
    });
    let alarms = open_words([own, peer], 64)
        .into_iter()
        .map(|digest| digest != 0);
    ([first, second], alarms.collect())
}

fn run_at_cost<T: Send>(cost: Cost, protocol: impl AsyncFn(&Party) -> Result<T> + Sync) -> [T; 2] {
    with_parties(ideal::pools(Vec::new(), 7), |party| {
        party.run(share_key(party)).unwrap();
        party.take_flights();
        party.received_log.take();
        party.pool().expect([cost.demand.clone()]);
        let output = party.run(protocol(party)).unwrap();
        assert_eq!(party.clock(), cost.clock());
        assert!(party.pool().is_used_up());
        output
    })
}

/// Runs a protocol, and checks that what each party receives looks uniform and never repeats. Its
/// messages should fill whole bytes.
pub fn assert_received_uniform<T>(cost: Cost, protocol: impl AsyncFn(&Party) -> Result<T> + Sync) {
    let logs = run_at_cost(cost, async |party| {
        protocol(party).await?;
        Ok(party.received_log.take().messages)
    });
    for messages in logs {
        let mut seen = std::collections::HashSet::new();
        for message in messages.iter().filter(|message| message.len() >= 100) {
            assert_uniform(&Vec::from_iter(message.iter().map(|&byte| byte.into())), 8);
            assert!((message.as_chunks::<8>().0.iter()).all(|&piece| seen.insert(piece)));
        }
        assert!(seen.len() >= 100);
    }
}

/// Runs `play` as the client and as the server, over loopback.
pub fn with_parties<T: Send>(
    pools: [CorrelationPool; 2],
    play: impl Fn(&Party) -> T + Sync,
) -> [T; 2] {
    let mut pools = pools.into_iter().zip(Role::BOTH);
    thread::scope(|scope| {
        let threads = Connection::loopback(None)
            .unwrap()
            .map(|(connection, channels)| {
                let (play, (pool, role)) = (&play, pools.next().unwrap());
                // A party that panics drops its connection, which frees the other.
                scope.spawn(move || {
                    (
                        play(
                            &Party::new(
                                role,
                                channels.online,
                                pool,
                                Arc::new(Cpu::new()),
                                11,
                                None,
                            )
                            .unwrap(),
                        ),
                        connection,
                    )
                })
            });
        threads
            .map(|thread| thread.join().unwrap())
            .map(|(output, _)| output)
    })
}

/// Seeded by its arguments.
pub fn uniform(count: usize, range: Range<f64>) -> Vec<f64> {
    let words = Prg::from_seed(u128::from(range.end.to_bits()) << 64 | count as u128).words(count);
    words
        .iter()
        .map(|&word| {
            range.start + (range.end - range.start) * (word >> 11) as f64 / (1u64 << 53) as f64
        })
        .collect()
}

/// Each of the low `bits` bits is set in half of `words`, to six standard deviations.
#[track_caller]
pub fn assert_uniform(words: &[u64], bits: u32) {
    let count = words.len() as f64;
    assert!(count >= 100.0);
    for bit in 0..bits {
        let set = words.iter().filter(|&word| word >> bit & 1 == 1).count() as f64;
        assert!(
            (set - count / 2.0).abs() < 3.0 * count.sqrt(),
            "bit {bit}: {set} of {count}"
        );
    }
}

#[track_caller]
pub fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(actual.len(), expected.len());
    for (at, (actual, expected)) in actual.iter().zip(expected).enumerate() {
        assert!(
            (actual - expected).abs() <= tolerance,
            "element {at} is {actual}, not {expected}"
        );
    }
}

/// The row as a matrix would give it, with its checksums.
pub fn with_checksums(row: &[f64]) -> Vec<f64> {
    let (all, unit) = (coefficients(row.len()), f64::from(COEFFICIENT_FRAC).exp2());
    let sum = |own: &[u64]| {
        own.iter()
            .zip(row)
            .map(|(&c, x)| c as i64 as f64 / unit * x)
            .sum()
    };
    row.iter()
        .copied()
        .chain(all.chunks(row.len()).map(sum))
        .collect()
}
