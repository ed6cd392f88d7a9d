//! Computes inner products of the client's rows with the server's, under encryption.
//!
//! - Input: each party's own rows. Output: shares of each row's inner product.
//! - Method: the client encrypts its rows under a key that serves one pass, and the server
//!   multiplies each by its own. See [`crate::crypto::he`].
//! - Cost: a message from the client and a reply, and no OTs. The key takes 51 KB, and a row
//!   about 30 KB and 12 bytes for each element.
//! - Precision: σ ≈ 2^slack units. The error depends a little on the server's rows, so a result
//!   must not be opened as it is.
//! - Source: our own use of `crypto::he`.

use super::party::ProductKey;
use super::{Cost, Party};
use crate::crypto::Secret;
use crate::crypto::he::{MatmulShape, PUBLIC_KEY_BYTES, Plan, PublicKey, SecretKey};
use crate::net::Role;
use crate::{Error, Result};

/// The public shape of the products.
#[derive(Clone, Copy)]
pub struct InnerProduct(Plan);

impl InnerProduct {
    /// The results are taken mod 2^bits. The server's elements are signed, of `server_bits` bits.
    pub fn new(width: usize, bits: u32, server_bits: u32, slack: u32) -> Self {
        Self(Plan::new(MatmulShape {
            rows: 1,
            inner: width,
            columns: 1,
            bits,
            operand_bits: server_bits,
            slack,
        }))
    }

    /// The party must have a key from [`share_key`].
    pub async fn run(&self, party: &Party, rows: &[u64]) -> Result<Vec<u64>> {
        let (plan, device, mut prg) = (&self.0, party.device(), party.fork_prg());
        let rows = rows.chunks(plan.shape().inner);
        let [uploaded, replied] = self.bytes(rows.len());
        let (key, mut shares) = (party.product_key().clone(), Vec::new());
        match key.as_deref() {
            Some(ProductKey::Client(key)) => {
                let mut message = Vec::with_capacity(uploaded);
                for row in rows {
                    plan.shorten(&key.encrypt(plan, row, device, &mut prg)?, &mut message);
                }
                party.exchange(message, 0).await;
                let replies = party.exchange(Vec::new(), replied).await;
                for reply in replies.chunks(plan.reply_bytes()) {
                    shares.extend(key.decrypt(plan, reply, device)?);
                }
            }
            Some(ProductKey::Server(key)) => {
                let uploads = party.exchange(Vec::new(), uploaded).await;
                let mut replies = Vec::with_capacity(replied);
                for (row, upload) in rows.zip(uploads.chunks(plan.short_upload_bytes())) {
                    let (row, upload) = (
                        Secret::from(bytemuck::cast_slice(row).to_vec()),
                        plan.lengthen(upload),
                    );
                    let (reply, share) = key.multiply(plan, &upload, &row, device, &mut prg)?;
                    replies.extend(reply);
                    shares.extend(share);
                }
                party.exchange(replies, 0).await;
            }
            None => {
                return Err(Error::System(
                    "a norm ran before its key was made; please report this".into(),
                ));
            }
        }
        Ok(shares)
    }

    pub fn cost(&self, rows: usize) -> Cost {
        let [uploaded, replied] = self.bytes(rows);
        Cost::one_way(Role::Client, uploaded).then(Cost::one_way(Role::Server, replied))
    }

    /// From the client and from the server.
    fn bytes(&self, rows: usize) -> [usize; 2] {
        [
            rows * self.0.short_upload_bytes(),
            rows * self.0.reply_bytes(),
        ]
    }
}

/// Replaces the party's key. The client makes one, and sends its public half.
pub async fn share_key(party: &Party) -> Result<()> {
    let key = if party.is_client() {
        let (key, public) = SecretKey::generate(&mut party.fork_prg());
        party.exchange(public, 0).await;
        ProductKey::Client(key)
    } else {
        let public = party.exchange(Vec::new(), PUBLIC_KEY_BYTES).await;
        ProductKey::Server(PublicKey::from_bytes(&public)?)
    };
    *party.product_key() = Some(key.into());
    Ok(())
}

pub fn share_key_cost() -> Cost {
    Cost::one_way(Role::Client, PUBLIC_KEY_BYTES)
}

#[cfg(test)]
mod tests {
    use super::super::shares::{sum, zip_with};
    use super::super::testing::{assert_received_uniform, open_words, run};
    use super::*;
    use crate::crypto::Prg;
    use crate::net::pack::sign_extend;

    #[test]
    fn products_are_right_up_to_their_slack() {
        let mut prg = Prg::from_seed(1);
        for (width, bits, server_bits, slack) in
            [(2048, 46, 25, 7), (577, 57, 24, 3), (5000, 64, 40, 0)]
        {
            let plan = InnerProduct::new(width, bits, server_bits, slack);
            let mut rows = [(); 2].map(|()| prg.words(3 * width));
            (rows[1].iter_mut()).for_each(|word| *word = sign_extend(*word, server_bits) as u64);
            rows[1][..width].fill(u64::MAX << (server_bits - 1));
            let shares = run(plan.cost(3), async |party| {
                plan.run(party, &rows[party.role() as usize]).await
            });
            let pairs = rows[0].chunks(width).zip(rows[1].chunks(width));
            for (found, (left, right)) in open_words(shares, bits).into_iter().zip(pairs) {
                let exact = sum(&zip_with(left, right, u64::wrapping_mul));
                let error = sign_extend(found.wrapping_sub(exact), bits);
                assert!(error.abs() <= 10 << slack, "{error}");
            }
        }
    }

    #[test]
    fn messages_look_uniform_for_fixed_inputs_and_no_key_repeats() {
        let plan = InnerProduct::new(2048, 46, 25, 7);
        let pass = share_key_cost().then(plan.cost(2));
        assert_received_uniform(pass.clone().then(pass), async |party| {
            share_key(party).await?;
            plan.run(party, &[0; 2 * 2048]).await?;
            share_key(party).await?;
            plan.run(party, &[0; 2 * 2048]).await
        });
    }
}
