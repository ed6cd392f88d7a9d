//! The requests of a client or a local run, from reading them to printing their results.

use post_runtime::{
    CacheReuse, Client, ClientOptions, Error, ErrorCode, Estimator, Request, Result,
};
use serde_json::json;

use super::console::Console;
use super::flag_names::with_flags;
use super::output::{Output, prompt_summary, summary};
use super::prompts::{self, Prompt};
use super::settings::{Flags, Settings};

pub struct Batch {
    /// All but the prompt is the same for each.
    request: Request,
    prompts: Vec<Prompt>,
    json: bool,
    only_estimates: bool,
    reuses_cache: bool,
}

impl Batch {
    /// Reads the prompts and their public prefix, and checks them as far as that needs no model.
    pub fn read(settings: &Settings, flags: &Flags) -> Result<Self> {
        if settings.gateway.public_system {
            return Err(Error::Input(
                "--public-system needs chats, which only a gateway takes; use --public-prefix, or --role gateway".into(),
            ));
        }
        // The prompts come first, so that a stream which both name never goes in the clear.
        let (prompts, mut request) = (prompts::read(flags)?, settings.request.clone());
        if let Some(path) = &settings.public_prefix_file {
            request.public_prefix = prompts::public_prefix(path, flags)?;
        }
        let mut batch = Self {
            request,
            prompts,
            json: settings.json,
            only_estimates: settings.estimate,
            reuses_cache: settings.client.reuse_cache != CacheReuse::Off,
        };
        batch.check_each(Request::validate).map(|()| batch)
    }

    pub fn run(mut self, address: &str, options: ClientOptions, console: &Console) -> Result<()> {
        if self.only_estimates {
            return self.estimate(Estimator::connect(address, options)?, console);
        }
        let mut client = Client::connect(address, options, &console.observer())?;
        self.check_each(|request| client.check(request))?;
        let (mut output, mut overflows) = (Output::stdout(), 0);
        for prompt in &self.prompts {
            self.request.prompt.clone_from(&prompt.text);
            match self.generate(&mut client, &mut output, console) {
                // To stop here would lose the other prompts, and tell the server of the overflow.
                Err(cause) if cause.code() == ErrorCode::Overflow && self.prompts.len() > 1 => {
                    overflows += 1;
                    console.line(&format!(
                        "error: {}: {}",
                        prompt.name(),
                        with_flags(&cause.to_string())
                    ));
                }
                outcome => prompt.blame(outcome)?,
            }
            if output.flow().is_break() {
                break;
            }
        }
        output.finish()?;
        match (overflows, self.prompts.len()) {
            (0, _) => Ok(()),
            (some, all) => Err(Error::Refused(format!(
                "{some} of {all} texts ended in an overflow, as the lines above say; the others are whole"
            ))),
        }
    }

    fn estimate(mut self, mut estimator: Estimator, console: &Console) -> Result<()> {
        self.check_each(|request| estimator.check(request))?;
        let mut output = Output::stdout();
        console.clear();
        for prompt in &self.prompts {
            self.request.prompt.clone_from(&prompt.text);
            output.json(&prompt.blame(estimator.estimate(&self.request))?);
            if output.flow().is_break() {
                break;
            }
        }
        output.finish()
    }

    fn generate(
        &self,
        client: &mut Client,
        output: &mut Output<std::io::Stdout>,
        console: &Console,
    ) -> Result<()> {
        console.begin_request(self.request.max_tokens);
        let mut so_far = String::new();
        let outcome = client.generate(&self.request, |text| {
            so_far += text;
            if !self.json && !text.is_empty() {
                console.hide_bars_for_text();
                output.text(text);
            }
            output.flow()
        });

        console.clear();
        let keeps_text = |code| matches!(code, ErrorCode::Overflow | ErrorCode::QuotaExceeded);
        match &outcome {
            Ok(completion) if self.json => output.json(completion),
            Err(cause) if self.json && keeps_text(cause.code()) => {
                output.json(&json!({"text": so_far, "error": cause.code()}));
            }
            Err(_) if self.json || so_far.is_empty() => {}
            // After a failure too, so that the error gets a line of its own.
            _ => output.text("\n"),
        }
        if output.flow().is_continue() {
            let completion = outcome?;
            let mut line = summary(&completion);
            if self.reuses_cache || !self.request.public_prefix.is_empty() {
                line += &format!("; {}", prompt_summary(&completion));
            }
            console.line(&line);
        }
        Ok(())
    }

    /// Checks every prompt, so that a bad one late in a file does not cost a run.
    fn check_each(&mut self, check: impl Fn(&Request) -> Result<()>) -> Result<()> {
        self.prompts.iter().try_for_each(|prompt| {
            self.request.prompt.clone_from(&prompt.text);
            prompt.blame(check(&self.request))
        })
    }
}
