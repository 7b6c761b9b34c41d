//! A node's JSON answer as text: plain values as a list, each object as a section, and each array
//! of objects as a table. Text and JSON therefore hold the same facts.

use std::io::{self, Write};

use serde_json::{Map, Value};

use super::output::{Output, Table, escape};

/// JSON objects are unordered; these name a row, so they go first.
const LEADING: [&str; 9] = [
    "eid", "vehicle", "id", "name", "hostname", "site", "rloc", "address", "action",
];
/// What a reader looks for first comes next.
const EARLY: [&str; 12] = [
    "node",
    "state",
    "from",
    "to",
    "position",
    "direction",
    "window",
    "stations",
    "vehicles",
    "forwarded",
    "slow_path",
    "dropped",
];

pub fn print(answer: &Value, out: &mut Output) -> io::Result<()> {
    match answer {
        Value::Object(fields) if !out.json => {
            let mut sections = Vec::new();
            section("", fields, &mut sections);
            write!(out, "{}", sections.join("\n"))
        }
        _ => out.print_json(answer),
    }
}

fn section(title: &str, fields: &Map<String, Value>, sections: &mut Vec<String>) {
    let (nested, plain): (Vec<_>, Vec<_>) = ordered(fields)
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .partition(|(_, value)| value.is_object() || rows(value).is_some());
    if !plain.is_empty() {
        let mut list = Table::default();
        for (key, value) in plain {
            match value.as_array() {
                // Sentences, such as the steps of an explanation, get a line each.
                Some(items) if items.iter().any(|item| cell(item).contains(' ')) => {
                    for (n, item) in items.iter().enumerate() {
                        list.row([if n == 0 { key } else { "" }, &cell(item)]);
                    }
                }
                _ => list.row([key, &cell(value)]),
            }
        }
        sections.push(titled(title, &list));
    }
    for (key, value) in nested {
        let title = format!("{title} {key}");
        match (value, rows(value)) {
            (Value::Object(fields), _) => section(title.trim(), fields, sections),
            (_, rows) => table(title.trim(), &rows.unwrap_or_default(), sections),
        }
    }
}

fn table(title: &str, rows: &[&Map<String, Value>], sections: &mut Vec<String>) {
    let mut columns: Vec<&str> = Vec::new();
    let mut inner = Vec::new();
    for (key, value) in rows.iter().flat_map(|row| row.iter()) {
        let list = if self::rows(value).is_some() {
            &mut inner
        } else {
            &mut columns
        };
        let blank = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
        if !blank && !list.contains(&key.as_str()) {
            list.push(key);
        }
    }
    columns.sort_by_key(|key| rank(key));
    let heading = columns.iter().chain(&inner);
    let mut table = Table::new(heading.map(|key| key.replace('_', " ").to_uppercase()));
    for row in rows {
        // A list of objects within a row, such as a mapping's locators, runs down the page.
        let lists: Vec<_> = (inner.iter())
            .map(|key| row.get(*key).and_then(Value::as_array))
            .collect();
        let height = lists.iter().flatten().map(|list| list.len()).max();
        for line in 0..height.unwrap_or(0).max(1) {
            let own = columns.iter().map(|key| match line {
                0 => row.get(*key).map_or("-".into(), cell),
                _ => String::new(),
            });
            let listed = (lists.iter()).map(|list| list.and_then(|l| l.get(line)).map(cell));
            table.row(own.chain(listed.map(Option::unwrap_or_default)));
        }
    }
    sections.push(titled(title, &table));
}

fn titled(title: &str, body: &Table) -> String {
    if title.is_empty() {
        return body.to_string();
    }
    let lines: String = (body.to_string().lines().map(|l| format!("  {l}\n"))).collect();
    format!("{}\n{lines}", escape(title))
}

fn rows(value: &Value) -> Option<Vec<&Map<String, Value>>> {
    let items = value.as_array().filter(|items| !items.is_empty())?;
    items.iter().map(Value::as_object).collect()
}

fn rank(key: &str) -> usize {
    (LEADING.iter().chain(&EARLY).position(|k| *k == key)).unwrap_or(usize::MAX)
}

fn ordered(fields: &Map<String, Value>) -> Vec<(&str, &Value)> {
    let mut fields: Vec<_> = fields.iter().map(|(k, v)| (k.as_str(), v)).collect();
    fields.sort_by_key(|(key, _)| rank(key));
    fields
}

fn cell(value: &Value) -> String {
    let join = |parts: Vec<String>, by| parts.join(by);
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => join(items.iter().map(cell).collect(), ", "),
        Value::Object(fields) => {
            let known = ordered(fields).into_iter().filter(|(_, v)| !v.is_null());
            let pairs = known.map(|(key, value)| match LEADING.contains(&key) {
                true => cell(value),
                false => format!("{key}={}", cell(value)),
            });
            join(pairs.collect(), " ")
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_answer_becomes_lists_and_tables() {
        let answer = json!({
            "stations": [],
            "dropped": {"ttl": 3},
            "map_cache": [
                {"age_ms": 5, "eid": "name:a\u{1b}b", "locators": [
                    {"rloc": "192.0.2.1", "reachable": true},
                    {"rloc": "192.0.2.2", "reachable": false},
                ]},
                {"eid": "10.0.0.0/8", "locators": []},
            ],
        });
        let mut sections = Vec::new();
        section("", answer.as_object().unwrap(), &mut sections);
        let expected = r"stations  none

dropped
  ttl  3

map_cache
  EID            AGE MS  LOCATORS
  name:a\u{1b}b  5       192.0.2.1 reachable=yes
                         192.0.2.2 reachable=no
  10.0.0.0/8     -
";
        assert_eq!(sections.join("\n"), expected);
    }
}
