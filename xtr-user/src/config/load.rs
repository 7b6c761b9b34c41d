//! Reads a config file, and says where it is wrong without ever quoting a key.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use toml::de::{DeTable, DeValue};

use super::{Config, text};

const LARGEST_FILE: u64 = 256 << 20;

/// A setting that is well-formed and still wrong.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{key}: {message}")]
pub(crate) struct Invalid {
    key: String,
    message: String,
}

impl Invalid {
    /// `key` is a path such as `xtr.eids[0].prefix`, from which the loader finds the line.
    pub fn new(key: impl Into<String>, message: impl ToString) -> Self {
        Self {
            key: key.into(),
            message: message.to_string(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {message}", path.display(), line.map(|n| format!(", line {n}")).unwrap_or_default())]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let error = |message| Error {
            path: path.into(),
            line: None,
            message,
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|cause| error(format!("cannot read this config file: {cause}")))?;
        if bytes.len() as u64 > LARGEST_FILE {
            let limit = LARGEST_FILE >> 20;
            return Err(error(format!("a config file may hold {limit} MiB at most")));
        }
        let decoded = text::decode_with(&bytes, None).map_err(|cause| error(cause.to_string()))?;
        // A wrong guess is harmless in a comment, but would change a key or a name.
        let has_accents = |table: toml::Table| !table.to_string().is_ascii();
        if decoded.guessed_at_line.is_some() && decoded.text.parse().is_ok_and(has_accents) {
            return Err(Error {
                line: decoded.guessed_at_line,
                ..error("this is not UTF-8, so its accents are ambiguous; save it as UTF-8".into())
            });
        }
        Self::parse(&decoded.text, path)
    }

    /// `path` is named in errors, and relative paths in `text` start from its directory.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        let error = |offset: Option<usize>, message| Error {
            path: path.into(),
            line: offset.map(|at| 1 + text.bytes().take(at).filter(|&b| b == b'\n').count()),
            message,
        };
        let mut config: Self = toml::from_str(text).map_err(|cause| {
            let offset = cause.span().map(|span| span.start);
            error(offset, explain(cause.message(), offset, text))
        })?;
        let absolute = std::path::absolute(path).map_err(|e| error(None, e.to_string()))?;
        // Pins are named after `state-dir`, so every way to the file must give the same one.
        let directory = absolute.parent().unwrap_or(&absolute);
        config
            .validate(&directory.canonicalize().unwrap_or(directory.into()))
            .map_err(|invalid| error(locate(&invalid.key, text), invalid.to_string()))?;
        if config.roles().is_empty() {
            let message = "it runs nothing; add a table such as [xtr] or [map-server]";
            return Err(error(None, message.into()));
        }
        Ok(config)
    }
}

/// Every key and array element with its offset, parents first; nothing if `text` is not TOML.
fn outline(text: &str) -> Vec<(String, usize)> {
    fn table(prefix: &str, entries: &DeTable, found: &mut Vec<(String, usize)>) {
        for (key, item) in entries {
            let path = format!("{prefix}{}", key.get_ref());
            value(path, key.span().start, item.get_ref(), found);
        }
    }
    fn value(path: String, offset: usize, item: &DeValue, found: &mut Vec<(String, usize)>) {
        found.push((path.clone(), offset));
        match item {
            DeValue::Table(entries) => table(&format!("{path}."), entries, found),
            DeValue::Array(items) => {
                for (n, item) in items.iter().enumerate() {
                    value(
                        format!("{path}[{n}]"),
                        item.span().start,
                        item.get_ref(),
                        found,
                    );
                }
            }
            _ => {}
        }
    }
    let mut found = Vec::new();
    if let Ok(root) = DeTable::parse(text) {
        table("", root.get_ref(), &mut found);
    }
    found
}

/// Where `key` is, or else the closest table around it.
fn locate(key: &str, text: &str) -> Option<usize> {
    let holds = |path: &str| {
        (key.strip_prefix(path)).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    let around = outline(text).into_iter().filter(|(path, _)| holds(path));
    around.max_by_key(|(path, _)| path.len()).map(|(_, at)| at)
}

/// Rewrites a message of the parser or of serde for someone who edits the file.
fn explain(message: &str, offset: Option<usize>, text: &str) -> String {
    let Some(offset) = offset else {
        return message.into();
    };
    let line = text.get(..offset).and_then(|t| t.rsplit('\n').next());
    let line_start = offset - line.map_or(0, str::len);
    let line_end = text[line_start..]
        .find('\n')
        .map_or(text.len(), |n| line_start + n);
    let outline = outline(text);
    if outline.is_empty() {
        let line = &text[line_start..line_end];
        let hint = if line.contains(['“', '”', '‘', '’', '„']) {
            "; use straight quotes (\")"
        } else if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}']) {
            "; this line holds a no-break or zero-width space, so type it again"
        } else if line.starts_with("```") {
            "; remove the ``` lines that were copied with the text"
        } else {
            ""
        };
        return format!("{message}{hint}");
    }
    // A table's span starts at its bracket, before its name.
    let on_line = |(_, at): &&(String, usize)| (line_start..=line_end).contains(at);
    let before = outline
        .iter()
        .filter(on_line)
        .filter(|(_, at)| *at <= offset);
    let Some((key, _)) = before
        .max_by_key(|(_, at)| *at)
        .or_else(|| outline.iter().rfind(on_line))
    else {
        return message.into();
    };
    if let Some(rest) = message.strip_prefix("unknown field ") {
        return format!("unknown key `{key}`{}", suggest(rest));
    }
    let secret = key.rsplit('.').next().is_some_and(|name| {
        let name = name.split('[').next().unwrap_or(name);
        name.ends_with("key") || name.ends_with("keys") || name.ends_with("password")
    });
    match message.rsplit_once(", expected ") {
        _ if secret && message.starts_with("invalid ") => {
            let expected = message
                .rsplit_once(", expected ")
                .map_or("a string", |m| m.1);
            format!("{key}: expected {expected}; a key goes in quotes")
        }
        Some((_, "a sequence")) => {
            format!("{key}: expected a list, as in [\"a\", \"b\"] or [[table]]")
        }
        Some((found, kind)) if let Some(wanted) = in_words(kind) => {
            let quoted = found.starts_with("invalid type: string");
            let hint = if quoted { ", without quotes" } else { "" };
            format!("{key}: expected {wanted}{hint}")
        }
        _ => format!("{key}: {}", message.replace("missing field", "missing key")),
    }
}

/// What serde calls by the name of a Rust type.
fn in_words(kind: &str) -> Option<&'static str> {
    Some(match kind {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number from 0 up",
        "f32" | "f64" => "a number",
        "a boolean" => "true or false",
        _ => return None,
    })
}

/// From serde's "`typo`, expected one of `a`, `b`".
fn suggest(names: &str) -> String {
    let Some((typo, valid)) = names.rsplit_once("`, expected ") else {
        return "; this table takes no keys".into();
    };
    let typo = typo
        .trim_start_matches('`')
        .to_lowercase()
        .replace('_', "-");
    let valid: Vec<_> = valid.split('`').skip(1).step_by(2).collect();
    let likeness = |name: &str| strsim::jaro_winkler(&typo, name);
    match (valid.iter()).max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.8 => format!("; did you mean `{nearest}`?"),
        Some(nearest) => format!(
            "; the nearest is `{nearest}`, and the keys here are {}",
            valid.join(", ")
        ),
        None => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> String {
        let result = Config::parse(text, Path::new("x.toml"));
        result.unwrap_err().to_string()
    }

    #[test]
    fn a_misspelt_key_names_its_line_and_the_nearest_one() {
        assert_eq!(
            refusal("[node]\n\nState_Dir = \"/x\"\n"),
            "x.toml, line 3: unknown key `node.State_Dir`; did you mean `state-dir`?"
        );
        assert_eq!(
            refusal("[nodes]\n"),
            "x.toml, line 1: unknown key `nodes`; did you mean `node`?"
        );
        assert!(refusal("[node]\nzzz = 1").contains("the keys here are control-socket, "));
    }

    #[test]
    fn a_wrong_value_names_its_key_and_line() {
        let message = refusal("[node]\npin = \"yes\"\n");
        assert!(
            message.starts_with("x.toml, line 2: node.pin: "),
            "{message}"
        );
        let message = refusal("[node]\npin = true\nstate-dir = \"\"\n");
        assert!(
            message.starts_with("x.toml, line 3: node.state-dir: is empty"),
            "{message}"
        );
        assert!(refusal("[node]\nstate-dir = “/x”\n").contains("straight quotes"));
        assert!(refusal("[node]\npin\u{a0}= true\n").contains("no-break"));
        assert!(refusal("").contains("it runs nothing"));
    }

    #[test]
    fn a_value_of_the_wrong_kind_gets_its_remedy() {
        for (text, remedy) in [
            ("[isis]\ngeo-tlv = '250'", "0 to 255, without quotes"),
            ("[isis]\ngeo-tlv = 256", "a whole number from 0 to 255"),
            ("[isis]\nmetric = 1.5", "from 0 to 4294967295"),
            ("[node]\npin = 'true'", "true or false, without quotes"),
            (
                "```toml\n[web]\n```",
                "lines that were copied with the text",
            ),
        ] {
            assert!(refusal(text).ends_with(remedy), "{}", refusal(text));
        }
    }

    #[test]
    fn a_key_in_an_array_of_tables_is_located() {
        let text = "[[a.b]]\nc = 1\n[[a.b]]\nc = 2\n";
        assert_eq!(locate("a.b[1].c", text), text.rfind('c'));
        assert_eq!(locate("a.b[1].absent", text), text.rfind("[["));
        assert_eq!(locate("ab", text), None);
    }

    #[test]
    fn a_mistyped_secret_is_not_quoted() {
        let message = "invalid type: integer `123456`, expected a string";
        let said = explain(message, Some(10), "[a]\nkey = 123456\n");
        assert_eq!(said, "a.key: expected a string; a key goes in quotes");
    }

    #[test]
    fn relative_paths_start_at_the_file() {
        let text = "[web]\n[node]\nstate-dir = \"./state\"\n";
        let config = Config::parse(text, Path::new("/etc/xtr/x.toml")).unwrap();
        assert_eq!(config.node.state_dir, Path::new("/etc/xtr/state"));
    }
}
