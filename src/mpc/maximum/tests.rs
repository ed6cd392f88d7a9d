//! Distances on shares against distances on integers.

use super::*;
use crate::crypto::Prg;
use crate::mpc::testing::{Shared, assert_received_uniform, overflowing_rows, run};

fn plan(bits: u32, levels: usize) -> Maximum {
    Maximum {
        bits,
        levels,
        guard_bits: 22,
    }
}

fn shared(plan: Maximum, integers: &[i64]) -> Shared {
    let format = Format {
        bits: plan.bits + plan.guard_bits,
        frac: 0,
    };
    Shared::words(bytemuck::cast_slice(integers), format)
}

fn cost(plan: Maximum, runs: &[usize], has_two_stages: bool) -> Cost {
    let [distances, codes] = plan.costs(runs, has_two_stages);
    distances.then(codes)
}

/// Shares of 2 more than each distance, or of 0 or 1 if it is too far.
async fn distances(
    plan: Maximum,
    party: &Party,
    integers: &[u64],
    marks: (&[usize], &[bool]),
    has_two_stages: bool,
) -> Result<Vec<u64>> {
    let found = plan
        .distances(party, integers, marks, has_two_stages)
        .await?;
    let codes = found.codes(party, marks.0).await?.into_iter();
    Ok(codes
        .zip(found.parities)
        .map(|(code, parity)| code << 1 | parity)
        .collect())
}

#[test]
fn short_and_long_runs_give_each_distance_from_their_maximum_in_one_stage_or_two() {
    let shapes = [
        vec![1; 200],
        vec![2, 63, 62, 3, 32, 32, 33, 65],
        vec![2, 63, 62, 3, 32, 32, 33],
        (57..120).chain([900]).collect(),
    ];
    let plans = [
        (4, 2, false),
        (7, 31, false),
        (8, 62, false),
        (8, 62, true),
        (9, 77, true),
        (11, 383, true),
    ];
    for ((bits, levels, has_two_stages), runs) in plans
        .into_iter()
        .flat_map(|plan| shapes.iter().map(move |runs| (plan, runs)))
    {
        let (plan, mut prg) = (plan(bits, levels), Prg::from_seed(3));
        assert_eq!(plan.low_bits(has_two_stages).is_some(), has_two_stages);
        // A run's first integer is a live one in range. Most others are near it, some at the floor.
        let mut draw = |run: usize| {
            let top = (prg.words(1)[0] % levels as u64) as i64;
            let integer = |(at, word): (usize, u64)| match word % 4 {
                _ if at == 0 => (top, false),
                0 => (i64::from(plan.floor()), word >> 63 == 1),
                1 => (((word >> 8) % levels as u64) as i64, true),
                _ => (
                    (top - (word >> 8) as i64 % 40).max(plan.floor().into()),
                    false,
                ),
            };
            prg.words(run)
                .into_iter()
                .enumerate()
                .map(integer)
                .collect::<Vec<_>>()
        };
        let mut all: Vec<Vec<(i64, bool)>> = runs.iter().map(|&run| draw(run)).collect();
        all[1].fill((levels as i64 - 1, false));
        let (integers, dead): (Vec<i64>, Vec<bool>) = all.concat().into_iter().unzip();
        let x = shared(plan, &integers);
        let [client, server] = run(cost(plan, runs, has_two_stages), async |party| {
            let dead = if party.is_client() { &dead[..] } else { &[] };
            distances(
                plan,
                party,
                &x.of(party).values,
                (runs, dead),
                has_two_stages,
            )
            .await
        });
        let found = (client.iter().zip(server)).map(|(a, b)| (a ^ b).checked_sub(2));
        let expected = all.iter().flat_map(|run| {
            run.iter().map(|&(x, dead)| {
                Some((run[0].0 - x) as u64).filter(|&far| !dead && far < DEPTH.into())
            })
        });
        assert_eq!(
            found.collect::<Vec<_>>(),
            expected.collect::<Vec<_>>(),
            "{bits} {has_two_stages}"
        );
    }
}

#[test]
fn an_integer_out_of_range_raises_an_alarm_for_its_own_row_whether_it_is_dead_or_not() {
    let (plan, runs) = (plan(9, 77), [2; 300]);
    // Some are whole rings away from an integer in range.
    let far = |row: i64| {
        [
            96 + row,
            -200 - row,
            5 + (512 << (row % 21)),
            5 - 512 * (row + 1),
        ][row as usize % 4]
    };
    let integers: Vec<i64> = (0..300)
        .flat_map(|row| [5, if row % 5 == 0 { 9 } else { far(row) }])
        .collect();
    let (x, dead) = (
        shared(plan, &integers),
        [false, false, false, true, false, true].repeat(100),
    );
    for has_two_stages in [false, true] {
        let alarms = overflowing_rows(cost(plan, &runs, has_two_stages), 300, async |party| {
            let dead = if party.is_client() { &dead[..] } else { &[] };
            distances(
                plan,
                party,
                &x.of(party).values,
                (&runs, dead),
                has_two_stages,
            )
            .await
            .map(drop)
        });
        assert_eq!(alarms, [false, true, true, true, true].repeat(60));
    }
}

#[test]
fn messages_look_uniform_for_fixed_inputs() {
    let plan = plan(9, 81);
    for (runs, has_two_stages) in [([24; 40], false), ([72; 40], false), ([72; 40], true)] {
        assert_received_uniform(cost(plan, &runs, has_two_stages), async |party| {
            distances(
                plan,
                party,
                &vec![0; 40 * runs[0]],
                (&runs, &[]),
                has_two_stages,
            )
            .await
        });
    }
}
