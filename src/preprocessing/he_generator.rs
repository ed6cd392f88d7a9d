//! The generator of attention triples, from RLWE under the client's key.
//!
//! Source: our own composition of `crypto::he` with `attention`.

use std::sync::Arc;

use crossbeam::channel::{Sender, bounded};
use rayon::prelude::*;

use super::attention::Tile;
use super::pool::{HeDelivery, deliver};
use super::{AttentionSpec, Generator, HeOrder};
use crate::crypto::he::{self, Plan, PublicKey, SecretKey};
use crate::crypto::{Prg, Secret};
use crate::device::Device;
use crate::net::pack::sign_extend;
use crate::net::{Channel, ChannelReader, ChannelWriter, ConnectionHandle, Role};
use crate::threads::{self, in_background};
use crate::{Error, Result};

/// Orders that the client uploads ahead of their replies, to keep both directions busy.
const ORDERS_IN_FLIGHT: usize = 3;

/// One party's side of the RLWE channel, with the current request's key.
pub struct HeGenerator {
    layers: Vec<AttentionSpec>,
    device: Arc<dyn Device>,
    prg: Prg,
    side: RoleState,
}

enum RoleState {
    Client {
        key: Option<Arc<SecretKey>>,
        writer: ChannelWriter,
        uploaded: Sender<(Tile, Arc<SecretKey>)>,
    },
    Server {
        key: Option<PublicKey>,
        channel: Channel,
        deliveries: Sender<HeDelivery>,
    },
}

impl HeGenerator {
    /// It sends nothing, as each request's first order brings its key.
    pub fn set_up(
        channel: Channel,
        layers: Vec<AttentionSpec>,
        device: Arc<dyn Device>,
        deliveries: Sender<HeDelivery>,
        role: Role,
        handle: ConnectionHandle,
    ) -> Result<Self> {
        let side = if role == Role::Server {
            RoleState::Server {
                key: None,
                channel,
                deliveries,
            }
        } else {
            let Channel { writer, mut reader } = channel;
            let ((uploaded, jobs), device) = (bounded(ORDERS_IN_FLIGHT), device.clone());
            // It decrypts replies as they come, and closes the connection if it cannot.
            threads::spawn("he-replies", move || {
                let finish = |(tile, key): (Tile, Arc<SecretKey>)| {
                    let shares = decrypt(&tile.plans(), &mut reader, &key, &*device)?;
                    deliver(&deliveries, delivery(tile, &shares))
                };
                (jobs.iter().try_for_each(finish)).unwrap_or_else(|cause| handle.close(cause));
            })?;
            RoleState::Client {
                key: None,
                writer,
                uploaded,
            }
        };
        Ok(Self {
            layers,
            device,
            prg: Prg::from_os()?,
            side,
        })
    }

    /// The client makes a key and sends its public half, for which the server waits.
    fn replace_key(&mut self) -> Result<()> {
        match &mut self.side {
            RoleState::Client { key, writer, .. } => {
                let (secret, public) = SecretKey::generate(&mut self.prg);
                *key = Some(secret.into());
                writer.send(public)
            }
            RoleState::Server { key, channel, .. } => {
                let bytes = channel.reader.receive(he::PUBLIC_KEY_BYTES)?;
                *key = Some(PublicKey::from_bytes(&bytes)?);
                Ok(())
            }
        }
    }
}

impl Generator for HeGenerator {
    type Order = HeOrder;

    fn make(&mut self, order: HeOrder) -> Result<()> {
        if order.needs_key {
            self.replace_key()?;
        }
        let spec = self.layers[order.tile.layer];
        let (tile, masks) =
            in_background(|| Ok(Tile::draw(spec, order.tile, &order.masks, &mut self.prg)))?;
        let (device, plans) = (&*self.device, tile.plans());
        let prgs: Vec<Prg> = plans.iter().map(|_| self.prg.fork()).collect();
        let products = plans.par_iter().zip(prgs).enumerate();
        match &mut self.side {
            RoleState::Client {
                key: Some(key),
                writer,
                uploaded,
            } => {
                let encrypt = |(index, (plan, mut prg))| {
                    let operand = tile.operand(index, Role::Client, &masks);
                    key.encrypt(plan, &operand, device, &mut prg)
                };
                let uploads: Vec<_> = in_background(|| products.map(encrypt).collect())?;
                drop(masks);
                deliver(uploaded, (tile, key.clone()))?;
                uploads
                    .into_iter()
                    .try_for_each(|upload| writer.send(upload))
            }
            RoleState::Server {
                key: Some(key),
                channel,
                deliveries,
            } => {
                let uploads =
                    receive_each(&mut channel.reader, plans.iter().map(Plan::upload_bytes))?;
                let multiply = |(index, (plan, mut prg)): (usize, (&Plan, _))| {
                    let operand = tile.operand(index, Role::Server, &masks);
                    let signed = |&mask: &u64| sign_extend(mask, plan.shape().bits);
                    let signed = Secret::from(operand.iter().map(signed).collect::<Vec<_>>());
                    key.multiply(plan, &uploads[index], &signed, device, &mut prg)
                };
                let results: Vec<_> = in_background(|| products.map(multiply).collect())?;
                drop((masks, uploads));
                let mut shares = Vec::new();
                for (reply, share) in results {
                    shares.push(Secret::from(share));
                    channel.writer.send(reply)?;
                }
                deliver(deliveries, delivery(tile, &shares))
            }
            _ => Err(Error::System(
                "triples were ordered before their key; please report this".into(),
            )),
        }
    }
}

fn delivery(tile: Tile, shares: &[Secret<u64>]) -> HeDelivery {
    HeDelivery {
        tile: tile.shape.clone(),
        rows: tile.finish(shares),
    }
}

fn decrypt(
    plans: &[Plan],
    reader: &mut ChannelReader,
    key: &SecretKey,
    device: &dyn Device,
) -> Result<Vec<Secret<u64>>> {
    let replies = receive_each(reader, plans.iter().map(Plan::reply_bytes))?;
    let decrypt = |(plan, reply): (_, Vec<u8>)| key.decrypt(plan, &reply, device).map(Secret::from);
    in_background(|| plans.par_iter().zip(replies).map(decrypt).collect())
}

fn receive_each(
    reader: &mut ChannelReader,
    lengths: impl Iterator<Item = usize>,
) -> Result<Vec<Vec<u8>>> {
    lengths.map(|length| reader.receive(length)).collect()
}
