//! Converts between text and tokens, with tokenizers, chat templates and stop strings.

mod chat;
mod detokenizer;
pub mod jinja;
mod prefix;
pub mod sandbox;
mod stream;
mod tokenizer;
mod vocabulary;

pub use chat::ChatFormat;
pub use stream::TextStream;
pub use tokenizer::Tokenizer;
