//! The library's messages name options by their fields. The user needs to read flags instead.

use super::settings::SETTINGS;

/// The options that are not the field of a setting. A phrase comes before the names in it.
const NAMES: &[(&str, &str)] = &[
    (
        "one, or check `address`",
        "one with --role server, or check --connect",
    ),
    ("`access.identity` and", "--tls-cert, --tls-key and"),
    ("`access.identity` needs", "--tls-cert needs"),
    ("`access.identity`", "--tls-cert and --tls-key"),
    ("`access.proxy`", "--proxy-provides"),
    ("`access.token`", "--token-file"),
    ("`access.tokens`", "--token-file"),
    ("`access.trust`", "--tls-ca"),
    ("`address`", "--connect"),
    ("`block`", "--shape"),
    ("`calibration`", "--calibration"),
    ("`epochs`", "--epochs"),
    ("`keys`", "--api-key-file"),
    ("`learning_rate`", "--learning-rate"),
    ("`max_request_bytes`", "--max-request-gb"),
    ("`out`", "--out"),
    ("`overwrite`", "--overwrite"),
    ("`set_threads`", "--threads"),
    ("`tokens`", "--tokens"),
    ("`work`", "--work"),
];

/// Replaces the options that a message names with their flags. Other quoted words stay.
pub fn with_flags(message: &str) -> String {
    let mut message = message.to_owned();
    if message.contains('`') {
        for (name, flag) in NAMES {
            message = message.replace(name, flag);
        }
        for setting in SETTINGS {
            // The library names `server.gpu.device` from within its struct, as `gpu.device`.
            let name = setting.field[usize::from(setting.field.len() > 1)..].join(".");
            message = message.replace(&format!("`{name}`"), &format!("--{}", setting.flag));
        }
    }
    message
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// The library's source, without its comments and tests.
    fn library_lines(path: &Path) -> Vec<String> {
        if path.ends_with("cli") || path.file_stem().unwrap() == "tests" {
            return Vec::new();
        }
        if let Ok(entries) = path.read_dir() {
            let paths = entries.map(|entry| entry.unwrap().path());
            let paths = paths.filter(|path| path.extension().is_none_or(|kind| kind == "rs"));
            return paths.flat_map(|path| library_lines(&path)).collect();
        }
        let text = std::fs::read_to_string(path).unwrap();
        let lines = text.lines().take_while(|line| *line != "mod tests {");
        let code = lines.filter(|line| !line.trim_start().starts_with("//"));
        code.map(String::from).collect()
    }

    #[test]
    fn the_library_names_no_flag_and_each_option_that_it_names_has_one() {
        let not_errors = ["draft with --public-model", "HTTP is served on --"];
        let not_options = ["align", "extend", "save_pretrained"];
        let mut flags = Vec::from_iter(SETTINGS.iter().map(|one| format!("--{}", one.flag)));
        flags.extend(NAMES.iter().map(|(_, flag)| flag.to_string()));
        let is_flag = |word: &str| flags.iter().any(|flag| flag == word);
        for line in library_lines(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
            let mut words = line.split(|letter: char| !letter.is_alphanumeric() && letter != '-');
            let is_exempt = not_errors.iter().any(|text| line.contains(text));
            assert!(is_exempt || !words.any(is_flag), "{line}");
            for quoted in with_flags(&line).split('`').skip(1).step_by(2) {
                let is_command = quoted.contains(' ');
                assert!(is_command || not_options.contains(&quoted), "{line}");
            }
        }
    }

    #[test]
    fn only_known_names_become_flags() {
        let message = with_flags("`align` takes `top_k`, not top_k or `top_q`");
        assert_eq!(message, "`align` takes --top-k, not top_k or `top_q`");
        let message = with_flags("`access.identity` and `access.tokens`");
        assert_eq!(message, "--tls-cert, --tls-key and --token-file");
    }
}
