//! The requests of a client or a local run, from reading them to printing their results.

use post_runtime::{CacheReuse, Client, Error, Request, Result};

use super::console::Console;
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

    pub fn run(mut self, mut client: Client, console: &Console) -> Result<()> {
        self.check_each(|request| client.check(request))?;
        let mut output = Output::stdout();
        for prompt in &self.prompts {
            self.request.prompt.clone_from(&prompt.text);
            if self.only_estimates {
                console.clear();
                output.json(&prompt.blame(client.estimate(&self.request))?);
            } else {
                prompt.blame(self.generate(&mut client, &mut output, console))?;
            }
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
        let mut has_text = false;
        let outcome = client.generate(&self.request, |text| {
            if !self.json && !text.is_empty() {
                has_text = true;
                console.hide_bars_for_text();
                output.text(text);
            }
            output.flow()
        });

        console.clear();
        match &outcome {
            Ok(completion) if self.json => output.json(completion),
            Err(_) if !has_text => {}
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
