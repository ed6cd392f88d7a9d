//! The start of a chat's prompt that follows from its leading system messages alone.
//!
//! A template is a program, so that start is found by trial: the system messages are rendered
//! before several made-up chats, and only what all those renderings begin with is public. No secret
//! message takes part, so what is sent cannot depend on one.

use super::error::{ApiError, ApiResult};
use super::template::{Message, Template};

/// The role, name and content of each message in the made-up chats. They differ in the next message's role, name and
/// first letter, in whether it is empty, and in their length.
const CONTINUATIONS: [&[(&str, Option<&str>, &str)]; 6] = [
    &[("user", None, "a")],
    &[("user", Some("b"), "Z.")],
    &[("user", None, "")],
    &[
        ("user", None, "1"),
        ("assistant", None, "c"),
        ("user", None, "2"),
    ],
    &[("assistant", None, "d"), ("user", None, "e")],
    &[
        ("user", None, "f"),
        ("system", None, "g"),
        ("user", None, "h"),
    ],
];

/// The public start of `prompt`, which is the rendering of `messages` at the time `now`.
pub fn prefix(
    template: &Template,
    messages: &[Message],
    prompt: &str,
    now: u64,
) -> ApiResult<String> {
    let leading = messages
        .iter()
        .take_while(|message| message.role == "system");
    let prefix = derive(template, &Vec::from_iter(leading.cloned()), now)?;
    if !prompt.starts_with(&prefix) {
        let complaint = "change how the chat template writes the system messages, so nothing was sent; change them, or turn client.public_system off";
        return Err(ApiError::of("messages", "unusable_prefix", complaint));
    }
    Ok(prefix)
}

fn derive(template: &Template, system: &[Message], now: u64) -> ApiResult<String> {
    let Some(last) = system.last() else {
        return Ok(String::new());
    };
    // A template may refuse some orders of roles, and then refuses them in a real chat too.
    let render = |messages: &[Message], asks_for_answer| match template.render_with(
        messages,
        asks_for_answer,
        now,
    ) {
        Err(failure) if failure.status.is_client_error() => Ok(None),
        rendering => rendering.map(Some),
    };
    let mut renderings = Vec::new();
    for continuation in CONTINUATIONS {
        let made_up = continuation.iter().map(|&(role, name, content)| Message {
            role,
            content: content.into(),
            name: name.map(String::from),
        });
        let chat = Vec::from_iter(system.iter().cloned().chain(made_up));
        renderings.extend(render(&chat, true)?);
    }
    // One rendering alone does not show where the made-up text begins.
    let [first, _, ..] = &renderings[..] else {
        return Ok(String::new());
    };
    let shared = renderings
        .iter()
        .fold(&**first, |shared, other| shared_start(shared, other));
    // This cuts off what opens the next message. Some templates write the system messages only
    // within the first user's, and have nothing to say without it.
    let alone = render(system, false)?.unwrap_or_default();
    let closed = shared_start(shared, &alone);
    let holds_system = |text: &str| text.contains(last.content.trim());
    let is_folded = holds_system(shared) && !holds_system(closed);
    Ok(if is_folded { shared } else { closed }.into())
}

fn shared_start<'a>(one: &'a str, other: &str) -> &'a str {
    let pairs = one.bytes().zip(other.bytes());
    &one[..one.floor_char_boundary(pairs.take_while(|(a, b)| a == b).count())]
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHATML: &str = "{% for m in messages %}<s>{{ m.role }}:{{ m.content }}</s>{% endfor %}\
        {% if add_generation_prompt %}<s>assistant:{% endif %}";
    /// Like Llama 2's, which puts the system message into the first user's and trims both.
    const FOLDED: &str = "{% for m in messages[1:] %}\
        {{ raise_exception('alternate') if (m.role == 'user') != (loop.index0 % 2 == 0) }}\
        [{{ ((('<' + messages[0].content + '> ') if loop.first else '') + m.content) | trim }}]{% endfor %}";
    /// Like Mistral's, which puts it into the last.
    const LAST: &str = "{% for m in messages[1:] %}[{{ messages[0].content if loop.last }}{{ m.content }}]{% endfor %}";

    /// The messages are written as a role's initial and a content.
    fn public(source: Option<&str>, chat: &[&str]) -> Option<String> {
        let template = source.map_or(Template::Plain, |source| Template::Jinja {
            source: source.into(),
            tokens: Default::default(),
            end: None,
            sandbox: None,
        });
        let roles = ["system", "user", "assistant"];
        let messages = Vec::from_iter(chat.iter().map(|message| {
            Message {
                role: roles
                    .into_iter()
                    .find(|role| role[..1] == message[..1])
                    .unwrap(),
                content: message[2..].into(),
                name: None,
            }
        }));
        let prompt = template.render(&messages, 0).ok().unwrap();
        prefix(&template, &messages, &prompt, 0).ok()
    }

    #[test]
    fn the_public_text_follows_from_the_leading_system_messages_alone() {
        let count = format!("{{{{ messages | length }}}}{CHATML}");
        for (source, expected) in [
            (None, "System: é\n"),
            (Some(CHATML), "<s>system:é</s>"),
            (Some(FOLDED), "[<é>"),
            (Some(LAST), ""),
            (Some(&*count), ""),
        ] {
            for rest in [&["u secret"][..], &["u "], &["u a", "a b", "u c"]] {
                let chat = [&["s é"], rest].concat();
                assert_eq!(public(source, &chat).unwrap(), expected, "{source:?}");
            }
        }
        let chat = ["s a", "s b", "u c", "s secret"];
        assert_eq!(public(None, &chat).unwrap(), "System: a\nSystem: b\n");
        assert_eq!(public(None, &chat[2..]).unwrap(), "");
        assert_eq!(public(None, &chat[..1]).unwrap(), "System: a\n");
    }

    #[test]
    fn a_secret_message_that_changes_the_start_is_an_error() {
        let source = format!("{{{{ '!' if 'secret' in messages[-1].content }}}}{CHATML}");
        assert!(public(Some(&source), &["s a", "u other"]).is_some());
        assert!(public(Some(&source), &["s a", "u secret"]).is_none());
    }
}
