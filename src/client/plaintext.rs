//! A client that asks in the clear. The server sees its prompts.

use super::draft_policy::DraftPolicy;
use super::{ClientTerms, ServerInfo, dial};
use crate::control::{Hello, plaintext};
use crate::model::plain::{Answers, Query, count_tokens};
use crate::net::{Channel, Connection, Reason, Role};
use crate::speculate::DraftShape;
use crate::text::Tokenizer;
use crate::{ClientOptions, Error, ErrorCode, Result, control};

pub struct PlaintextClient {
    pub hello: Hello,
    pub tokenizer: Tokenizer,
    address: String,
    options: ClientOptions,
    /// Made when it is first needed, as a server drops a client that idles while it loads a model.
    link: Option<(Connection, Channel)>,
}

impl PlaintextClient {
    /// Learns the server's model and limits, and sends nothing.
    pub fn connect(address: &str, options: &ClientOptions) -> Result<Self> {
        options.validate()?;
        let (hello, _) = receive_hello(address, options)?;
        Ok(Self {
            tokenizer: ServerInfo::new(&hello, ClientTerms::new(options, &hello, false), || {
                Ok(DraftPolicy::Fixed(DraftShape::chain(0)))
            })?
            .tokenizer,
            hello,
            address: address.into(),
            options: options.clone(),
            link: None,
        })
    }

    /// Fails as the server would on these queries, but before it has seen any.
    pub fn permits(&self, queries: &[Query]) -> Result<()> {
        let refusal = match self.hello.queries {
            _ if queries.is_empty() => return Ok(()),
            None => Reason::Queries.into(),
            Some(allowed) if queries.iter().any(|query| query.top_k > allowed.top_k) => {
                Reason::TopK.at(allowed.top_k)
            }
            Some(allowed) if queries.iter().map(Query::cost).sum::<usize>() > allowed.tokens => {
                Reason::Budget.at(allowed.tokens)
            }
            Some(_) => return Ok(()),
        };
        Err(refusal.error())
    }

    /// Has one batch answered.
    pub fn ask(&mut self, queries: &[Query]) -> Result<Vec<Answers>> {
        let (_, channel) = match &mut self.link {
            Some(link) => link,
            none => {
                let (hello, link) = receive_hello(&self.address, &self.options)?;
                if hello.digest() != self.hello.digest() {
                    return Err(Error::Refused(
                        "the server now has another model or other terms; run the command again"
                            .into(),
                    )
                    .with_code(ErrorCode::ModelChanged));
                }
                none.insert(link)
            }
        };
        plaintext::send_queries(channel, queries)?;
        let (answers, _): (Vec<Answers>, _) = control::receive(channel, Role::Server)?;
        let vocabulary = self.hello.architecture.vocabulary();
        let fits = |(query, answers): (&Query, _)| query.admits(answers, vocabulary);
        if answers.len() != queries.len() || !queries.iter().zip(&answers).all(fits) {
            return Err(Error::Protocol(
                "answers that do not fit their queries".into(),
            ));
        }
        if let Some(allowed) = &mut self.hello.queries {
            allowed.tokens = allowed
                .tokens
                .saturating_sub(answers.iter().map(count_tokens).sum());
        }
        Ok(answers)
    }
}

fn receive_hello(address: &str, options: &ClientOptions) -> Result<(Hello, (Connection, Channel))> {
    let (connection, mut channels) = dial::connect(address, options, options.timeout)?;
    let (hello, _) = control::receive(&mut channels.control, Role::Server)?;
    Ok((hello, (connection, channels.control)))
}
