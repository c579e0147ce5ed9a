//! Text: the one place where the bytes of a file become it, however an editor saved them, and words for messages.

use std::{fmt::Display, fs::File, io::Read, path::Path};

use anyhow::{Context, Error, Result, anyhow, ensure};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use qspn_core::Time;
use unicode_normalization::UnicodeNormalization;

const MAX_BYTES: usize = 32 << 20;
/// How many things of one kind a message spells out.
pub(crate) const EXAMPLES: usize = 3;

/// A decoded file whose lines end in `\n`.
pub(crate) struct Text<'a> {
    pub name: &'a str,
    pub body: String,
}

/// Reads just enough for [`Text::decode`] to tell that a file is too large, since a device may never end.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

/// A value from a file, made short and safe to print on a terminal.
pub(crate) fn quoted(value: &str) -> String {
    match value.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &value[..end]),
        None => format!("{value:?}"),
    }
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Joins the first few of `count` things, and shows whether there are more.
pub(crate) fn some_of(examples: &[String], count: usize) -> String {
    examples.join(", ") + if count > examples.len() { ", ..." } else { "" }
}

/// As [`some_of`], for values from a file.
pub(crate) fn some_quoted<'a>(examples: impl IntoIterator<Item = &'a String>, count: usize) -> String {
    some_of(&Vec::from_iter(examples.into_iter().map(|value| quoted(value))), count)
}

/// A virtual time as reports give it.
pub(crate) fn seconds(time: Time) -> f64 {
    (time - Time::ZERO).as_secs_f64()
}

/// Removes the spaces, and the invisible marks that pasting leaves, from around a value.
pub(crate) fn trim(value: &str) -> &str {
    value.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}'))
}

/// What names are compared by: systems differ on whether an accent is a character of its own.
pub(crate) fn canonical(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { name.nfc().collect() }
}

impl<'a> Text<'a> {
    pub fn decode(name: &'a str, bytes: &[u8]) -> Result<Self> {
        ensure!(bytes.len() <= MAX_BYTES, "{name}: the file is larger than the limit of {} MiB", MAX_BYTES >> 20);
        ensure!(!bytes.starts_with(b"PK\x03\x04"), "{name}: this is a workbook or a zip archive: save it as CSV");
        ensure!(!bytes.starts_with(b"\x1f\x8b"), "{name}: the file is compressed: unpack it with gunzip");
        let encoding = encoding(bytes);
        let mut decoder = encoding.new_decoder_with_bom_removal();
        let mut body = String::with_capacity(bytes.len() * 3 + 16);
        let (outcome, _) = decoder.decode_to_string_without_replacement(bytes, &mut body, true);
        // DOS tools end a file with Ctrl-Z, and joined files keep their byte-order marks.
        let body = body.trim_end_matches('\x1a').replace('\u{feff}', "");
        let body = body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
        let text = Self { name, body };
        if let Some(offset) = text.body.find('\0') {
            return Err(text.error_at(offset, "this is not UTF-8 or UTF-16 text: save the file as UTF-8"));
        }
        if outcome != DecoderResult::InputEmpty {
            let cause = format!("this is not {} text: save the file as UTF-8", encoding.name());
            return Err(text.error_at(text.body.len(), cause));
        }
        Ok(text)
    }

    pub fn error(&self, line: usize, cause: impl Display) -> Error {
        anyhow!("{}:{line}: {cause:#}", self.name)
    }

    /// An error on the line that holds the byte at `offset`.
    pub fn error_at(&self, offset: usize, cause: impl Display) -> Error {
        self.error(1 + self.body.bytes().take(offset).filter(|&byte| byte == b'\n').count(), cause)
    }
}

/// Goes only by what the file shows of itself: a guessed code page would silently change names.
fn encoding(bytes: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        _ => declared(bytes).unwrap_or(UTF_8),
    }
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let (declaration, _) = head.trim_start().strip_prefix("<?xml")?.split_once("?>")?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
}
