//! A trusted dealer, for tests of the online protocols alone.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use super::attention::{Tile, add_multiple};
use super::one_hot::OneHotBuilder;
use super::pool::{HeDelivery, OtDelivery};
use super::random_ot::RandomOts;
use super::{AttentionSpec, CorrelationPool, Deliveries, HeOrder, OneHots, Order, OtOrder};
use crate::Error;
use crate::crypto::{Prg, Secret, ot};
use crate::net::Role;

struct Dealer {
    prg: Prg,
    layers: Vec<AttentionSpec>,
    /// What was dealt when the other party ordered first.
    dealt: [VecDeque<(OtOrder, OtDelivery)>; 2],
    /// A tile needs the masks of both, so it waits for the second order.
    ordered: [VecDeque<(HeOrder, Sender<HeDelivery>)>; 2],
}

/// The client's and the server's pool.
pub fn pools(layers: Vec<AttentionSpec>, seed: u128) -> [CorrelationPool; 2] {
    let (dealt, ordered) = Default::default();
    let dealer = Arc::new(Mutex::new(Dealer {
        prg: Prg::from_seed(seed),
        layers,
        dealt,
        ordered,
    }));
    Role::BOTH.map(|role| {
        let dealer = dealer.clone();
        let (deliveries, to_ot, to_he) = Deliveries::new();
        let submit = move |order| match order {
            Order::Ot(order) => to_ot.send(dealer.lock().ots(role, order)).unwrap(),
            Order::He(order) => dealer.lock().tile(role, order, to_he.clone()),
        };
        let why_stopped = || Error::System("the dealer has gone".into());
        CorrelationPool::new(deliveries, submit, why_stopped).unwrap()
    })
}

/// Both parties' shares of one-hot vectors, built by the real protocol on dealt OTs.
pub fn one_hots(bits: u32, count: usize, prg: &mut Prg) -> [OneHots; 2] {
    let mut ots = random_ots(OneHotBuilder::ots(bits).map(|each| each * count), prg);
    let mut runs = Role::BOTH.map(|role| OneHotBuilder::new(role, bits, count));
    while !runs[0].is_done() {
        let messages = [0, 1].map(|party| runs[party].send(&mut ots[party], prg));
        for role in Role::BOTH {
            let message = &messages[role.peer() as usize];
            assert_eq!(message.len(), runs[role as usize].message_len(role.peer()));
            runs[role as usize].receive(message);
        }
    }
    assert!(
        ots.iter()
            .all(|ots| ots.sent.count() + ots.received.count() == 0)
    );
    runs.map(OneHotBuilder::finish)
}

pub(super) fn random_ots(counts: [usize; 2], prg: &mut Prg) -> [RandomOts; 2] {
    let mut ots = [RandomOts::default(), RandomOts::default()];
    for (receiver, count) in counts.into_iter().enumerate() {
        let (sent, received) = ot::ideal(count, prg);
        ots[receiver].received.extend([received]);
        ots[1 - receiver].sent.extend([sent]);
    }
    ots
}

impl Dealer {
    fn ots(&mut self, role: Role, order: OtOrder) -> OtDelivery {
        if self.dealt[role as usize].is_empty() {
            let mut deliveries = random_ots(order.ots, &mut self.prg).map(|mut ots| OtDelivery {
                sent: ots.sent.take(ots.sent.count()),
                received: ots.received.take(ots.received.count()),
                one_hots: Vec::new(),
            });
            for (bits, count) in (0..).zip(order.one_hots).filter(|&(_, count)| count > 0) {
                let runs = one_hots(bits, count, &mut self.prg);
                (deliveries.iter_mut().zip(runs)).for_each(|(own, run)| own.one_hots.push(run));
            }
            for (dealt, delivery) in self.dealt.iter_mut().zip(deliveries) {
                dealt.push_back((order.clone(), delivery));
            }
        }
        let (first_order, delivery) = self.dealt[role as usize].pop_front().unwrap();
        assert_eq!(order, first_order, "the parties' orders differ");
        delivery
    }

    fn tile(&mut self, role: Role, order: HeOrder, reply: Sender<HeDelivery>) {
        self.ordered[role as usize].push_back((order, reply));
        if self.ordered.iter().any(VecDeque::is_empty) {
            return;
        }
        let orders = (self.ordered.each_mut()).map(|ordered| ordered.pop_front().unwrap());
        let shape = orders[0].0.tile.clone();
        assert_eq!(shape, orders[1].0.tile, "the parties' orders differ");
        let spec = self.layers[shape.layer];
        let tiles = (orders.each_ref())
            .map(|(order, _)| Tile::draw(spec, shape.clone(), &order.masks, &mut self.prg));
        let mut shares = [Vec::new(), Vec::new()];
        for (product, plan) in tiles[0].0.plans().into_iter().enumerate() {
            let [left, right] = Role::BOTH.map(|role| {
                let (tile, masks) = &tiles[role as usize];
                tile.operand(product, role, masks)
            });
            let halves = self.share_product(&left, &right, plan.shape().inner);
            (shares.iter_mut().zip(halves)).for_each(|(shares, half)| shares.push(half));
        }
        for (((tile, _), shares), (_, reply)) in tiles.into_iter().zip(shares).zip(orders) {
            let (rows, tile) = (tile.finish(&shares), shape.clone());
            // A party that ordered ahead may have ended.
            drop(reply.send(HeDelivery { tile, rows }));
        }
    }

    fn share_product(&mut self, left: &[u64], right: &[u64], inner: usize) -> [Secret<u64>; 2] {
        let columns = right.len() / inner;
        let client = self.prg.words(left.len() / inner * columns);
        let mut server: Vec<u64> = client.iter().map(|share| share.wrapping_neg()).collect();
        for (sums, row) in server.chunks_mut(columns).zip(left.chunks(inner)) {
            row.iter()
                .zip(right.chunks(columns))
                .for_each(|(&factor, vector)| add_multiple(sums, factor, vector));
        }
        [client.into(), server.into()]
    }
}
