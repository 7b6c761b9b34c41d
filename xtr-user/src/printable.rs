//! Text from files and from the network, made safe for terminals and logs.

use std::borrow::Cow;

/// Writes control characters, and those that reorder text, as escapes.
pub fn escape(text: &str) -> Cow<'_, str> {
    let unsafe_char =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_char) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        match unsafe_char(c) {
            true => escaped.extend(c.escape_default()),
            false => escaped.push(c),
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn controls_become_visible_and_letters_stay() {
        assert_eq!(
            super::escape("Liège\n\x1b[2J\u{202e}"),
            r"Liège\n\u{1b}[2J\u{202e}"
        );
    }
}
