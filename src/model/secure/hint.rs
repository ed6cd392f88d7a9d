//! The hint of a whole model: the one-time download that a client needs for linear layers.

use super::Circuit;
use super::quantise::Quantised;
use crate::crypto::Prg;
use crate::crypto::hint::{self, PublicPolynomials};
use crate::device::{Device, Matrix, Storage};
use crate::mpc::Weights;
use crate::{Error, Result};

/// A hint, ready for a client's passes.
pub struct ClientHint {
    public: PublicPolynomials,
    matrices: Vec<Matrix>,
}

/// Makes a new hint, and returns its public seed. `put` takes each matrix's part of the download,
/// and the secret behind that part.
pub fn make_hint(
    circuit: &Circuit,
    weights: &[(Quantised, Storage)],
    device: &dyn Device,
    put: &mut dyn FnMut(Storage, Storage) -> Result<()>,
) -> Result<u128> {
    let mut prg = Prg::from_os()?;
    let seed = prg.block();
    let public = public_polynomials(circuit, seed, device)?;
    for (linear, (weights, _)) in circuit.linears.iter().zip(weights) {
        let read = weights.reader(linear.plan);
        let (hint, secret) = hint::make_hint(linear.plan, &public, &read, device, &mut prg)?;
        put(Storage::from_vec(hint), Storage::from_vec(secret))?;
    }
    Ok(seed)
}

impl ClientHint {
    /// `bytes` is the whole download.
    pub fn new(circuit: &Circuit, seed: u128, bytes: Storage, device: &dyn Device) -> Result<Self> {
        if bytes.len() != circuit.hint_bytes() {
            return Err(Error::Protocol("a hint of the wrong size".into()));
        }
        let mut end = 0;
        let matrices = circuit.linears.iter().map(|linear| {
            end += linear.plan.hint_bytes();
            device.load(
                linear
                    .plan
                    .hint_matrix(bytes.slice(end - linear.plan.hint_bytes()..end))?,
            )
        });
        Ok(Self {
            matrices: matrices.collect::<Result<_>>()?,
            public: public_polynomials(circuit, seed, device)?,
        })
    }

    pub(super) fn weights(&self, linear: usize) -> Weights<'_> {
        Weights::Client(&self.public, &self.matrices[linear])
    }
}

fn public_polynomials(
    circuit: &Circuit,
    seed: u128,
    device: &dyn Device,
) -> Result<PublicPolynomials> {
    let counts = circuit
        .linears
        .iter()
        .map(|linear| linear.plan.polynomials());
    PublicPolynomials::new(seed, counts.max().unwrap_or(0), device)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use super::super::encode::{encode, matrices};
    use super::*;
    use crate::device::Cpu;
    use crate::model::tests::{open, tiny::Tiny};

    #[test]
    fn no_two_groups_share_a_secret_even_with_tied_weights_or_in_two_hints() {
        let saved = Tiny::default().save();
        let (model, mut blobs) = (open(saved.path()).0, Vec::new());
        let encoding = encode(
            &model,
            Default::default(),
            &(Arc::new(|_| {}) as _),
            &mut |blob| {
                blobs.push(blob);
                Ok(())
            },
        );
        let circuit = Circuit::new(model.architecture, &encoding.unwrap().scales).unwrap();
        let (weights, mut seen) = (matrices(&circuit, &blobs).unwrap(), HashSet::new());
        for _ in 0..2 {
            let mut put = |_, secret: Storage| {
                seen.extend(secret.chunks(2048).map(<[u8]>::to_vec));
                Ok(())
            };
            make_hint(&circuit, &weights, &Cpu::new(), &mut put).unwrap();
        }
        assert_eq!(seen.len() * 2048, 2 * circuit.hint_secret_bytes());
    }
}
