//! How a client picks the shape of its drafts.

use crate::control::probe;
use crate::model::Circuit;
use crate::net::{Channel, Reason};
use crate::speculate::cost_model::{LinkModel, best_shape};
use crate::speculate::{DraftShape, RequestShape};
use crate::{Disclosure, DraftLength, Error, ErrorCode, Request, Result};

/// The user's shape, or the measured link to pick one for.
pub enum DraftPolicy {
    Fixed(DraftShape),
    /// With the most rows that the server verifies in a step.
    Auto(LinkModel, usize),
}

impl DraftPolicy {
    /// Measures the link if `length` leaves the shape to it.
    pub fn new(
        length: DraftLength,
        control: &mut Channel,
        same_machine: bool,
        max_rows: usize,
    ) -> Result<Self> {
        if let Some(shape) = length.fixed() {
            if shape.drafts >= max_rows {
                return Err(Reason::Rows.at(max_rows).error());
            }
            return Ok(Self::Fixed(shape));
        }
        let (delay, rate) = probe::measure(control)?;
        tracing::debug!(
            delay_ms = delay * 1e3,
            mbps = rate * 8e-6,
            "measured the link"
        );
        // Near and fast links all count alike, so that noise does not change the shape.
        let (delay, rate) = (if delay < 1e-3 { 1e-4 } else { delay }, rate.min(250e6));
        // The server's cores are unknown, so it is taken to have as many.
        Ok(Self::Auto(
            LinkModel::new(delay, rate, rayon::current_num_threads(), same_machine),
            max_rows,
        ))
    }

    /// The link, if it was measured.
    pub fn link(&self) -> Option<LinkModel> {
        match *self {
            Self::Fixed(_) => None,
            Self::Auto(link, _) => Some(link),
        }
    }

    pub fn needs_drafter(&self) -> bool {
        !matches!(self, Self::Fixed(DraftShape { drafts: 0, .. }))
    }

    /// Refuses a tree that the server could not verify.
    pub fn check(&self, level: Disclosure, request: &Request) -> Result<()> {
        match *self {
            Self::Fixed(shape)
                if shape.is_tree()
                    && RequestShape::new(1, shape, level, request.temperature == 0.0).sampled =>
            {
                Err(Error::Input(format!(
                    "a tree of drafts cannot be sampled at the disclosure level {level}; use a chain or auto in `draft_length`, or have the server run with `disclosure` rows"
                )).with_code(ErrorCode::DisclosureTooLow))
            }
            _ => Ok(()),
        }
    }

    /// The shape for a request whose padded prompt has `rows` rows.
    pub fn shape(
        &self,
        circuit: &Circuit,
        level: Disclosure,
        rows: usize,
        is_greedy: bool,
        only_copies: bool,
    ) -> Result<DraftShape> {
        match self {
            Self::Fixed(shape) => Ok(*shape),
            Self::Auto(setting, max_rows) => best_shape(
                circuit,
                level,
                rows,
                [is_greedy, only_copies],
                setting,
                *max_rows,
            ),
        }
    }
}
