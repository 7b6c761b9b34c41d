//! Finds out which files of a crate import which, from its source text. Unit tests are left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

/// For each file, the files whose items it names. A file goes by its module's path, such as
/// `daemon::web`, and `lib.rs` by the empty string.
pub type Graph = BTreeMap<String, BTreeSet<String>>;

type ItemPath = Vec<String>;

/// What one file says.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// The names that its `use` items bring in, and what each stands for.
    aliases: BTreeMap<String, ItemPath>,
    /// The paths that it depends on, as they are written.
    mentions: Vec<ItemPath>,
}

/// `read` gives the text of a file, by its path below `src`.
pub fn read_crate(read: &dyn Fn(&Path) -> Option<String>) -> Graph {
    let mut modules = BTreeMap::new();
    let mut unread = vec![ItemPath::new()];
    while let Some(path) = unread.pop() {
        let stem = path.join("/");
        let files = match path.is_empty() {
            true => vec!["lib.rs".into()],
            false => vec![format!("{stem}.rs"), format!("{stem}/mod.rs")],
        };
        let text = files.iter().find_map(|file| read(Path::new(file)));
        let module = parse(&tokens(&text.unwrap_or_else(|| panic!("no {files:?}"))));
        let below = |child: &String| [&path[..], std::slice::from_ref(child)].concat();
        unread.extend(module.children.iter().map(below));
        modules.insert(path, module);
    }
    let imports = |(path, module): (&ItemPath, &Module)| {
        let files = (module.mentions.iter()).filter_map(|it| defining_file(&modules, path, it));
        let others = files.filter(|file| file != path);
        (path.join("::"), others.map(|it| it.join("::")).collect())
    };
    modules.iter().map(imports).collect()
}

/// The file that defines what `path` names in the file `from`. Re-exports are followed. It is
/// `None` for an item of another crate, or one that `from` does not import by name.
fn defining_file(
    modules: &BTreeMap<ItemPath, Module>,
    from: &[String],
    path: &[String],
) -> Option<ItemPath> {
    let mut file = from.to_vec();
    for (n, segment) in path.iter().enumerate() {
        let module = &modules[&file];
        match segment.as_str() {
            "crate" => file.clear(),
            "super" => drop(file.pop()),
            "self" => {}
            _ if module.children.contains(segment) => file.push(segment.clone()),
            // `use anyhow::anyhow` makes a name stand for a path that starts with that name.
            _ => match module.aliases.get(segment).filter(|it| it[0] != *segment) {
                Some(alias) => {
                    return defining_file(modules, &file, &[alias, &path[n + 1..]].concat());
                }
                None => return (n > 0).then_some(file),
            },
        }
    }
    Some(file)
}

fn parse(tokens: &[&str]) -> Module {
    let mut module = Module::default();
    let mut reexported = Vec::new();
    let mut rest = tokens;
    while let [first, after @ ..] = rest {
        rest = match rest {
            ["#", "[", "cfg", "(", "test", ")", "]", item @ ..] => skip_item(item),
            // A file from outside `src` belongs to another crate.
            ["#", "[", "path", "=", "]", item @ ..] => skip_item(item),
            ["mod", name, ";", after @ ..] => {
                module.children.push((*name).into());
                after
            }
            ["pub", "use", tree @ ..] | ["pub", "(", _, ")", "use", tree @ ..] => {
                use_tree(tree, &[], &mut |name, path| {
                    reexported.push(name.to_owned());
                    module.aliases.insert(name.into(), path);
                })
            }
            ["use", tree @ ..] => use_tree(tree, &[], &mut |name, path| {
                module.mentions.push(path.clone());
                module.aliases.insert(name.into(), path);
            }),
            [_, "::", ..] => use_tree(rest, &[], &mut |_, path| module.mentions.push(path)),
            _ => {
                // A file depends on what it re-exports only if it uses that too.
                if reexported.iter().any(|name| name == first) {
                    module.mentions.push(vec![(*first).into()]);
                }
                after
            }
        };
    }
    module.aliases.remove("*");
    module
}

/// Reads a path that may fork, such as `a::{b, c as d}`. It passes each name and its whole path to
/// `found`, and returns the tokens that follow.
fn use_tree<'a>(
    mut tokens: &'a [&'a str],
    prefix: &[String],
    found: &mut dyn FnMut(&str, ItemPath),
) -> &'a [&'a str] {
    let joined = |segment: &str| [prefix, &[segment.into()]].concat();
    match tokens {
        ["{", ..] => {
            while let ["{" | ",", after @ ..] = tokens {
                tokens = match after {
                    ["}", ..] => after,
                    _ => use_tree(after, prefix, found),
                };
            }
            &tokens[1..]
        }
        [segment, "::", after @ ..] => use_tree(after, &joined(segment), found),
        ["self", "as", name, after @ ..] => {
            found(name, prefix.to_vec());
            after
        }
        ["self", after @ ..] if !prefix.is_empty() => {
            found(&prefix[prefix.len() - 1], prefix.to_vec());
            after
        }
        [segment, "as", name, after @ ..] | [segment @ name, after @ ..] => {
            found(name, joined(segment));
            after
        }
        [] => tokens,
    }
}

/// Returns the tokens after the item, field or statement that `tokens` starts with.
fn skip_item<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    for (n, token) in tokens.iter().enumerate() {
        match *token {
            "{" | "(" | "[" => depth += 1,
            "}" | ")" | "]" => depth -= 1,
            _ => {}
        }
        if depth <= 0 && matches!(*token, "}" | ";" | ",") {
            return &tokens[n + 1..];
        }
    }
    &[]
}

/// Splits Rust into words and punctuation, without its comments, strings and characters.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    while let Some(first) = text.chars().next() {
        let through = |start: usize, end: &str| {
            (text[start..].find(end)).map_or(text.len(), |at| start + at + end.len())
        };
        let raw = (text.trim_start_matches('b').strip_prefix('r'))
            .filter(|after| after.trim_start_matches('#').starts_with('"'));
        let (length, keep) = match first {
            '/' if text.starts_with("//") => (through(0, "\n"), false),
            '/' if text.starts_with("/*") => (through(2, "*/"), false),
            _ if let Some(after) = raw => {
                let hashes = &after[..after.find('"').unwrap_or(0)];
                (through(through(0, "\""), &format!("\"{hashes}")), false)
            }
            '"' => {
                let mut escaped = false;
                let end = text[1..].find(|c| {
                    let ends = c == '"' && !escaped;
                    escaped = c == '\\' && !escaped;
                    ends
                });
                (end.map_or(text.len(), |at| at + 2), false)
            }
            '\'' if text.starts_with("'\\") => (through(3, "'"), false),
            '\'' if text.chars().nth(2) == Some('\'') => (through(1, "'"), false),
            ':' if text.starts_with("::") => (2, true),
            _ if is_word(first) => (text.find(|c| !is_word(c)).unwrap_or(text.len()), true),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        let token;
        (token, text) = text.split_at(length);
        if keep {
            tokens.push(token);
        }
    }
    tokens
}
