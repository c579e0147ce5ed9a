//! Splits text into rows of fields, whether spaces, tabs, commas or semicolons part them.

use std::borrow::Cow;

use anyhow::Result;
use csv::{ReaderBuilder, StringRecord};

use crate::text::{Text, trim};

/// In the order that settles a tie: a file of semicolons may hold decimal commas, but not the reverse.
const SEPARATORS: [u8; 4] = [b'\t', b';', b',', b'|'];
const SAMPLED_LINES: usize = 200;
/// They look like comments, and a row that starts with one must not vanish as such.
const FAILED_FORMULAS: [&str; 6] = ["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"];
const UNCLOSED: &str = "a quote opens here and never closes";

/// A line that holds something. Its fields are trimmed, and the last is not empty.
pub(crate) struct Row {
    pub line: usize,
    pub fields: StringRecord,
}

impl Row {
    /// The field in `column`, empty if the row stops short of it.
    pub fn get(&self, column: usize) -> &str {
        self.fields.get(column).unwrap_or("")
    }
}

/// The rows of `text` but for comments and blank lines, up to `most` of them.
pub(crate) fn split(text: &Text, most: usize) -> Result<Vec<Row>> {
    if let Some(at) = text.body.lines().position(|line| FAILED_FORMULAS.iter().any(|mark| line.starts_with(mark))) {
        return Err(text.error(at + 1, "a spreadsheet left an error in place of a value: mend the formula"));
    }
    let mut rows = Vec::new();
    let mut keep = |line, fields: Vec<&str>| {
        let Some(last) = fields.iter().rposition(|field| !field.is_empty()) else { return Ok(()) };
        if rows.len() == most {
            return Err(text.error(line, format!("the file has more than the limit of {most} rows")));
        }
        rows.push(Row { line, fields: fields[..=last].iter().collect() });
        Ok(())
    };
    match separator(&text.body) {
        Some(separator) => split_delimited(text, separator, &mut keep)?,
        None => {
            for (line, content) in (1..).zip(text.body.lines().map(uncommented)) {
                let words = words(content).ok_or_else(|| text.error(line, UNCLOSED))?;
                keep(line, words.iter().map(|word| trim(word)).collect())?;
            }
        }
    }
    Ok(rows)
}

/// Writes `value` so that [`split`] reads it as one field.
pub(crate) fn field(value: &str) -> Cow<'_, str> {
    if value.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c)) {
        value.into()
    } else {
        format!("\"{}\"", value.replace('"', "\"\"")).into()
    }
}

fn uncommented(line: &str) -> &str {
    let content = trim(line);
    let excel_hint = content.len() <= 5 && content.starts_with("sep=");
    if excel_hint || content.starts_with(['#', '%']) || content.starts_with("//") { "" } else { line }
}

/// The separator that most lines hold, if at least half do. Otherwise spaces part the fields.
fn separator(body: &str) -> Option<u8> {
    let sample = body.lines().map(uncommented).filter(|line| !trim(line).is_empty()).take(SAMPLED_LINES);
    let sample: Vec<String> = sample.map(without_free_text).collect();
    let count = |separator| sample.iter().filter(|line| separates(line, separator)).count();
    let best = SEPARATORS.into_iter().rev().max_by_key(|&separator| count(separator))?;
    (count(best) * 2 >= sample.len().max(1)).then_some(best)
}

/// A line without the parts that may hold any character: quoted text, a comment, a NetworkX dictionary.
fn without_free_text(line: &str) -> String {
    let unquoted = line.split('"').step_by(2).collect::<Vec<_>>().join("q");
    let end = [" # ", "\t#", " {"].into_iter().filter_map(|mark| unquoted.find(mark)).min();
    unquoted[..end.unwrap_or(unquoted.len())].to_owned()
}

fn separates(line: &str, separator: u8) -> bool {
    // Tabs that only indent a line part nothing.
    let line = line.trim();
    let digit_at = |at: usize| line.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    // In `a b 0,5ms` the comma is a decimal one.
    let wordy = separator == b',' && line.split_whitespace().nth(2).is_some();
    let mut places = line.match_indices(char::from(separator)).map(|(at, _)| at);
    places.any(|at| !(wordy && at > 0 && digit_at(at - 1) && digit_at(at + 1)))
}

fn split_delimited(text: &Text, separator: u8, keep: &mut impl FnMut(usize, Vec<&str>) -> Result<()>) -> Result<()> {
    let body: String = text.body.lines().flat_map(|line| [without_remark(uncommented(line)), "\n"]).collect();
    let mut reader =
        ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(body.as_bytes());
    let (mut record, mut start, mut line) = (StringRecord::new(), 0, 1);
    while reader.read_record(&mut record).map_err(|error| text.error(line, error))? {
        let end = reader.position().byte() as usize;
        let raw = body.get(start..end).unwrap_or("");
        let content = raw.trim_start_matches('\n');
        let first_line = line + raw.len() - content.len();
        // The csv crate lets an open quote swallow the rest of the file.
        if record.iter().any(|field| field.contains('\n')) && content.matches('"').count() % 2 == 1 {
            return Err(text.error(first_line, UNCLOSED));
        }
        if separator == b'\t' && !content.contains('\t') {
            // Typed files mix tabs and spaces.
            let words = words(content).ok_or_else(|| text.error(first_line, UNCLOSED))?;
            keep(first_line, words.iter().map(|word| trim(word)).collect())?;
        } else {
            keep(first_line, record.iter().map(unpadded).collect())?;
        }
        line += raw.matches('\n').count();
        start = end;
    }
    Ok(())
}

/// Drops `# remark` from the end of a line. The space after the mark spares names such as `Router #1`.
fn without_remark(line: &str) -> &str {
    let remark = [" # ", "\t# "].into_iter().filter_map(|mark| line.find(mark)).min();
    remark.map(|at| &line[..at]).filter(|before| before.matches('"').count() % 2 == 0).unwrap_or(line)
}

/// The csv crate keeps quotes that follow a space, as in `a, "b"`.
fn unpadded(field: &str) -> &str {
    let value = trim(field);
    match value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) if !field.starts_with('"') => trim(inner),
        _ => value,
    }
}

/// The words of a line up to a comment, or `None` if a quote stays open. Quotes double inside quotes, as in CSV.
fn words(line: &str) -> Option<Vec<Cow<'_, str>>> {
    let (mut words, mut rest) = (Vec::new(), trim(line));
    while !rest.is_empty() && !rest.starts_with('#') {
        if let Some(inside) = rest.strip_prefix('"') {
            let mut end = inside.find('"')?;
            while inside[end + 1..].starts_with('"') {
                end += 2 + inside[end + 2..].find('"')?;
            }
            words.push(inside[..end].replace("\"\"", "\"").into());
            rest = &inside[end + 1..];
        } else {
            let (word, after) = rest.split_at(rest.find(char::is_whitespace).unwrap_or(rest.len()));
            words.push(word.into());
            rest = after;
        }
        rest = rest.trim_start();
    }
    Some(words)
}
