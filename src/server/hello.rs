//! The terms that a server offers to a connection.

use super::Server;
use crate::control::Hello;
use crate::control::hint::HintName;
use crate::crypto::Prg;
use crate::speculate::usable_context;
use crate::{Disclosure, Result};

impl Server {
    /// The positions that a text may have.
    pub(super) fn context(&self) -> usize {
        usable_context(&self.model.circuit.architecture).min(self.options.limits.context)
    }

    /// An encoder reads a prompt as a whole, so no prefix can be computed ahead for it.
    pub(super) fn max_public_tokens(&self) -> usize {
        match self.model.circuit.architecture.has_encoder() {
            true => 0,
            false => (self.options.limits.public_tokens.unwrap_or(usize::MAX)).min(self.context()),
        }
    }

    pub(super) fn hello(&self, disclosure: Disclosure) -> Result<Hello> {
        let architecture = &self.model.circuit.architecture;
        Ok(Hello {
            architecture: architecture.clone(),
            scales: self.model.scales.clone(),
            label: self.options.label.clone(),
            fingerprint: self.model.fingerprint(&self.chat),
            hint: HintName::new(self.model.hint.seed, self.model.hint.public.hash),
            tokenizer: self.tokenizer.to_string(),
            chat: (*self.chat).clone(),
            disclosure,
            drafter: self
                .options
                .public_model
                .clone()
                .or_else(|| architecture.default_drafter().map(String::from)),
            offer: self
                .drafter_files
                .as_ref()
                .map(|drafter_files| drafter_files.offer),
            queries: self
                .query_service
                .as_ref()
                .map(|query_service| query_service.allowance()),
            max_context: self.options.limits.context,
            max_step_rows: self.options.limits.step_rows,
            max_public_tokens: self.max_public_tokens(),
            max_cached_bytes: self.options.limits.kept_caches_mib << 20,
            lookahead: self.options.limits.preprocessing_mib << 20,
            public_seed: format!("{:032x}", Prg::from_os()?.block()),
        })
    }
}
