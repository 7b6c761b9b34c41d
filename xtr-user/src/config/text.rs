//! The one place where a file's bytes become text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("this is not a text file; save it as UTF-8 text")]
    Binary,
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Malformed { line: usize, encoding: &'static str },
}

#[derive(Debug, PartialEq, Eq)]
pub struct Decoded {
    /// Without a byte-order mark, and with `\n` ending its lines.
    pub text: String,
    /// The first line that is not UTF-8, if nothing named the code page and Windows-1252 was
    /// assumed.
    pub guessed_at_line: Option<usize>,
}

/// Reads UTF-8, UTF-16 or UTF-32, or else Windows-1252 with a warning in the log.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let decoded = decode_with(bytes, None)?;
    if let Some(line) = decoded.guessed_at_line {
        tracing::warn!("line {line} of a file is not UTF-8 and was read as Windows-1252");
    }
    Ok(decoded.text)
}

/// Text that is not Unicode is read in `code_page`, or else in the one that it declares as XML.
pub fn decode_with(
    bytes: &[u8],
    code_page: Option<&'static Encoding>,
) -> Result<Decoded, DecodeError> {
    let mut guessed_at_line = None;
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes)?,
        _ => match (unicode_form(bytes), str::from_utf8(bytes)) {
            (Some(encoding), _) => strictly(bytes, encoding)?,
            (None, Ok(text)) => text.to_owned(),
            (None, Err(error)) => {
                let named = code_page.or_else(|| declared(bytes));
                let named = named.or(mostly_utf8(bytes).then_some(UTF_8));
                guessed_at_line = named
                    .is_none()
                    .then(|| last_line(&bytes[..error.valid_up_to()]));
                strictly(bytes, named.unwrap_or(WINDOWS_1252))?
            }
        },
    };
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    if text.contains('\0') {
        return Err(DecodeError::Binary);
    }
    Ok(Decoded {
        text: text.replace("\r\n", "\n").replace('\r', "\n"),
        guessed_at_line,
    })
}

/// By the byte-order mark, or by the zero in every other byte of mostly Latin UTF-16.
fn unicode_form(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        return Some(encoding);
    }
    let units = bytes.as_chunks::<2>().0;
    let mostly_zero = |at: usize| units.iter().filter(|u| u[at] == 0).count() * 2 > units.len();
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}

/// UTF-8 with a stray byte: as a code page, every accent in it would be garbled.
fn mostly_utf8(bytes: &[u8]) -> bool {
    let accents = |text: &str| text.chars().filter(|c| !c.is_ascii()).count();
    let good: usize = bytes
        .utf8_chunks()
        .map(|chunk| accents(chunk.valid()))
        .sum();
    good >= bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum()
}

/// The code page in `<?xml version="1.0" encoding="ISO-8859-2"?>`.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let encoding = Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())?;
    (encoding.output_encoding() != UTF_8).then_some(encoding)
}

fn strictly(bytes: &[u8], encoding: &'static Encoding) -> Result<String, DecodeError> {
    let (text, malformed) = encoding.decode_without_bom_handling(bytes);
    if malformed {
        let good = text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .unwrap_or_default();
        return Err(DecodeError::Malformed {
            line: last_line(good.as_bytes()),
            encoding: encoding.name(),
        });
    }
    Ok(text.into_owned())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, DecodeError> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().map(|&u| char::from_u32(unit(u))).collect();
    text.filter(|_| rest.is_empty()).ok_or(DecodeError::Binary)
}

fn last_line(text: &[u8]) -> usize {
    text.split(|&b| b == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name\nLiège\n";

    #[test]
    fn every_unicode_form_reads_alike() {
        for text in [
            TEXT,
            "\u{feff}name\r\nLiège\r\n",
            "\u{feff}name\rLiège\r\x1a",
        ] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Ok(TEXT));
            }
        }
        let wide: Vec<u8> = "\u{feff}é"
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect();
        assert_eq!(decode(&wide).as_deref(), Ok("é"));
    }

    #[test]
    fn a_code_page_is_named_declared_or_reported_as_a_guess() {
        let guessed = decode_with(b"name\nLi\xe8ge\n", None).unwrap();
        assert_eq!(
            (guessed.text.as_str(), guessed.guessed_at_line),
            (TEXT, Some(2))
        );
        let named = decode_with(b"\xe8", Some(encoding_rs::WINDOWS_1250)).unwrap();
        assert_eq!((named.text.as_str(), named.guessed_at_line), ("č", None));
        assert!(
            decode(b"<?xml version='1.0' encoding='ISO-8859-2'?>\xe8")
                .unwrap()
                .ends_with('č')
        );
    }

    #[test]
    fn damage_is_refused() {
        assert_eq!(
            decode(b"\x7fELF\x02\x01\x01\0\0\0"),
            Err(DecodeError::Binary)
        );
        assert!(
            decode(b"Li\xc3\xa8ge \x92")
                .unwrap_err()
                .to_string()
                .contains("line 1")
        );
        let error = decode(b"\xef\xbb\xbfa\n\xe8").unwrap_err();
        assert_eq!(
            error,
            DecodeError::Malformed {
                line: 2,
                encoding: "UTF-8"
            }
        );
    }
}
