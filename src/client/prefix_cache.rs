//! The client's record of the KV caches that outlive their requests, and how much of one the next
//! request can use.
//!
//! A cache is cut only within a prefill, where each slot holds the next token of the prompt. Among
//! the slots of steps, the place of a token would show how many drafts before it were rejected.

use zeroize::Zeroizing;

use crate::speculate::{ActiveRequest, CacheHit, CacheReuse, Prefill, RequestShape};

/// A connection's kept KV caches, the least recently used first.
#[derive(Default)]
pub struct PrefixCaches(Vec<PrefixCache>);

/// How many KV caches a connection may have, and the slots of those that are not in use.
#[derive(Clone, Copy)]
pub struct CacheLimits {
    pub caches: usize,
    pub other_slots: usize,
    pub context: usize,
}

struct PrefixCache {
    number: usize,
    slots: usize,
    caller: [u8; 32],
    name: Option<blake3::Hash>,
    public_tokens: usize,
    /// The tokens that it is sure to hold.
    text: Zeroizing<Vec<u32>>,
    prefills: Vec<Prefill>,
}

impl PrefixCaches {
    /// Gives `request` the most that it can take over, and picks the caches that stay beside it.
    pub fn plan(&self, request: &mut ActiveRequest, limits: CacheLimits) {
        let hits = self
            .0
            .iter()
            .filter_map(|cache| Some((cache.hit(request, limits.context)?, cache)));
        let best = hits.max_by_key(|(hit, _)| hit.tokens);
        // A cache that is cut stays whole too if there is room, as its own chat may go on.
        let continued = best.filter(|(hit, cache)| hit.slots == cache.slots);
        let others = self.0.iter().rev();
        let others =
            others.filter(|cache| continued.is_none_or(|(hit, _)| hit.cache != cache.number));
        let mut room = limits.other_slots;
        let fitting = others.filter(|cache| {
            room.checked_sub(cache.slots)
                .map(|left| room = left)
                .is_some()
        });
        request.other_caches = fitting
            .take(limits.caches - 1)
            .map(|cache| 1 << cache.number)
            .sum();
        request.cache_hit = best.map(|(hit, _)| hit).unwrap_or_default();
    }

    /// Takes in a request that has ended, and whose KV cache has `slots` slots.
    pub fn record(&mut self, request: &ActiveRequest, slots: usize) {
        let ((prefill, is_first), hit) = (request.prefill, request.cache_hit);
        let source = self
            .0
            .iter()
            .filter(|cache| !is_first && cache.number == hit.cache);
        let earlier = source.flat_map(|cache| cache.prefills.iter().copied());
        let mut prefills: Vec<_> = earlier
            .filter(|earlier| earlier.first_slot < hit.slots)
            .collect();
        prefills.push(prefill);
        self.keep_only(request.other_caches);
        if request.keeps_cache() {
            let mut text = request.cached_text();
            // The slot of any earlier step may be the cause, and would fail the next request too.
            if request.has_overflowed {
                let before_steps = prefills.iter().map(|prefill| prefill.prompt_len - 1);
                text = &text[..before_steps.fold(text.len(), usize::min)];
            }
            self.0.push(PrefixCache {
                number: request.other_caches.trailing_ones() as usize,
                caller: request.cache.caller,
                name: None,
                public_tokens: request.public_tokens,
                text: text.to_vec().into(),
                slots,
                prefills,
            });
        }
    }

    /// Drops every cache that has no bit in `caches`.
    pub fn keep_only(&mut self, caches: u64) {
        self.0.retain(|cache| caches >> cache.number & 1 == 1);
    }

    pub fn name_newest(&mut self, name: blake3::Hash) {
        if let Some(newest) = self.0.last_mut() {
            newest.name = Some(name);
        }
    }
}

impl PrefixCache {
    /// What `request` can take over, unless the cache is too full. Public sizes alone decide that.
    fn hit(&self, request: &ActiveRequest, context: usize) -> Option<CacheHit> {
        // With another public prefix, a hit would tell the server how a secret prompt begins.
        if (self.caller, self.public_tokens) != (request.cache.caller, request.public_tokens) {
            return None;
        }
        // The prompt's last token needs a new row, for its logits.
        let prompt = request.text().tokens();
        let pairs = prompt.split_last()?.1.iter().zip(self.text.iter());
        let shared = pairs.take_while(|(new, old)| new == old).count();
        let at = (self.prefills.iter()).rposition(|prefill| prefill.first_token <= shared);
        let is_continued = shared >= self.prefills.last()?.prompt_len;
        let mut hit = CacheHit {
            cache: self.number,
            slots: self.slots,
            tokens: shared,
            is_coarse: false,
        };
        match request.cache.reuse {
            CacheReuse::Continued if self.name.is_some() && self.name == request.cache.follows => {}
            CacheReuse::Continued if self.name.is_none() && is_continued => {}
            CacheReuse::Prefix if is_continued => {
                // If this is another chat's cache, the new rows hold this chat's earlier answers.
                hit.is_coarse = request.has_history && self.name != request.cache.follows;
            }
            CacheReuse::Prefix => {
                let (prefill, next) = (self.prefills[at?], self.prefills.get(at? + 1));
                if let Some(next) = next.filter(|_| shared >= prefill.prompt_len) {
                    hit.slots = next.first_slot;
                } else {
                    let rows = (shared - prefill.first_token) / prefill.multiple * prefill.multiple;
                    (hit.slots, hit.tokens) =
                        (prefill.first_slot + rows, prefill.first_token + rows);
                }
                let is_retry = shared + 1 == prompt.len();
                hit.is_coarse = prefill.is_coarse || (request.has_history && !is_retry);
            }
            _ => return None,
        }
        let rows = (prompt.len() - hit.tokens).next_multiple_of(request.padding(hit.is_coarse));
        let has_room = RequestShape::may_continue(hit.slots, rows, context);
        (hit.tokens > self.public_tokens && has_room).then_some(hit)
    }
}

#[cfg(test)]
mod tests;
