//! Decides which prompts are held out, and which queries are asked.

use super::AlignOptions;
use crate::model::plain::{Query, stable_hash};
use crate::text::Tokenizer;
use crate::{Error, Result};

/// With fewer held-out prompts α says little, and more only cost time.
const MIN_HELD_OUT: usize = 4;
const MAX_HELD_OUT: usize = 32;
/// Of the prompts an eighth is held out, and their answers take at most a quarter of the budget.
const PROMPT_SHARE: usize = 8;
const BUDGET_SHARE: usize = 4;
const MIN_PROMPTS: usize = 16;

/// A held-out prompt is answered in both ways that α is given for.
const HELD_OUT: [f32; 2] = [0.0, 1.0];
/// A longer prompt gets more answers, which share the cost of its prefill.
const ANSWERS: [usize; 2] = [2, 6];
/// For all but a prompt's one greedy answer. Cool texts resemble greedy ones, and a few hot ones
/// keep sampling in view.
const TEMPERATURES: [f32; 4] = [0.2, 0.3, 0.4, 1.0];

/// Distinct prompts in a seeded order, the held-out ones first.
pub struct QueryPlan<'a> {
    options: &'a AlignOptions,
    params: QueryParams,
    prompts: Vec<Vec<u32>>,
    held_out: usize,
}

/// What all queries of a run have in common.
pub struct QueryParams {
    /// The positions that both models allow.
    pub context: usize,
    pub max_tokens: usize,
    pub top_k: usize,
    pub seed: u64,
}

impl<'a> QueryPlan<'a> {
    pub fn new(options: &'a AlignOptions, tokenizer: &Tokenizer, context: usize) -> Result<Self> {
        let params = QueryParams {
            context,
            max_tokens: options.max_tokens,
            top_k: options.top_k,
            seed: options.seed,
        };
        let encode = |(name, text): &(String, String)| params.encode(name, text, tokenizer);
        let mut prompts: Vec<_> = options.prompts.iter().map(encode).collect::<Result<_>>()?;
        // By content, so that neither the file's order nor a few more prompts cost new answers.
        prompts.sort_by_cached_key(|prompt| params.stable_hash(prompt, 0));
        prompts.dedup();
        if prompts.len() < MIN_PROMPTS {
            return Err(Error::Input(format!(
                "there are too few different prompts ({}) to train on some and measure on others; give at least {MIN_PROMPTS}, and better a few hundred",
                prompts.len()
            )));
        }
        let each = BUDGET_SHARE * HELD_OUT.len() * options.max_tokens;
        if options.tokens < MIN_HELD_OUT * each {
            return Err(Error::Input(format!(
                "`tokens` {} is too few to train and to measure; allow at least {}, or lower `max_tokens`",
                options.tokens,
                MIN_HELD_OUT * each
            )));
        }
        let held_out = (prompts.len() / PROMPT_SHARE).min(options.tokens / each);
        Ok(Self {
            options,
            params,
            prompts,
            held_out: held_out.clamp(MIN_HELD_OUT, MAX_HELD_OUT),
        })
    }

    pub fn budget(&self) -> usize {
        self.options.tokens
    }

    pub fn training_prompts(&self) -> usize {
        self.prompts.len() - self.held_out
    }

    pub fn held_out(&self) -> usize {
        self.held_out
    }

    /// The held-out queries, and then training queries without end.
    pub fn queries(&self) -> impl Iterator<Item = Query> {
        let (held_out, training) = self.prompts.split_at(self.held_out);
        let round = move |round| {
            let query = move |prompt| self.training_query(prompt, round);
            training.iter().map(Vec::as_slice).map(query)
        };
        let held_out = held_out.iter();
        held_out
            .map(|prompt| self.params.query(prompt, &HELD_OUT, 0))
            .chain((0..).flat_map(round))
    }

    /// Where prompts run out they are asked again, in another round.
    fn training_query(&self, prompt: &[u32], round: u64) -> Query {
        let count = prompt.len().div_ceil(self.params.max_tokens);
        let first = self.params.stable_hash(prompt, round) % TEMPERATURES.len() as u64;
        let sampled = TEMPERATURES.into_iter().cycle().skip(first as usize);
        let all = (round == 0).then_some(0.0).into_iter().chain(sampled);
        let temperatures: Vec<f32> = all.take(count.clamp(ANSWERS[0], ANSWERS[1])).collect();
        self.params.query(prompt, &temperatures, round)
    }
}

impl QueryParams {
    pub fn encode(&self, name: &str, text: &str, tokenizer: &Tokenizer) -> Result<Vec<u32>> {
        let most = Query::MAX_PROMPT.min(self.context - 1);
        // A prompt that nearly fits is counted, so that its author knows how much to cut.
        let flaw = match tokenizer.encode_at_most(text, true, 2 * most) {
            Ok(Some(tokens)) if tokens.is_empty() => {
                "the prompt is empty once tokenized; remove it".into()
            }
            Ok(Some(tokens)) if tokens.len() <= most => return Ok(tokens),
            Ok(tokens) => format!(
                "the prompt has {} tokens, and there is room for {most}; shorten or remove it",
                tokens.map_or(format!("over {}", 2 * most), |all| all.len().to_string())
            ),
            Err(cause) => cause.to_string(),
        };
        Err(Error::Input(format!("{name}: {flaw}")))
    }

    pub fn query(&self, prompt: &[u32], temperatures: &[f32], round: u64) -> Query {
        Query {
            prompt: prompt.into(),
            temperatures: temperatures.into(),
            seed: self.stable_hash(prompt, round),
            max_tokens: self.max_tokens.min(self.context - prompt.len()),
            top_k: self.top_k,
        }
    }

    fn stable_hash(&self, prompt: &[u32], round: u64) -> u64 {
        let tokens = prompt.iter().map(|&token| token.into());
        stable_hash([self.seed, round].into_iter().chain(tokens))
    }
}
