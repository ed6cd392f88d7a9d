//! Converts between text and tokens, with tokenizers, chat templates and stop strings.

mod abridge;
mod chat;
mod detokenizer;
pub mod jinja;
pub mod json;
mod prefix;
pub mod sandbox;
mod stream;
mod tokenizer;
mod vocabulary;

pub use abridge::abridged;
pub use chat::ChatFormat;
pub use stream::TextStream;
pub use tokenizer::Tokenizer;
