//! Merges the sources of settings, and remembers where each value came from so that an error can say.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{ConfigBuilder, Environment, FileFormat, Map, Source, Value, ValueKind, builder::DefaultState};

const MAX_FILE: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Layers(ConfigBuilder<DefaultState>);

/// One table of settings. What is left in it at the end is unknown.
pub(super) struct Section {
    values: Map<String, Value>,
    pub known: Vec<&'static str>,
}

impl Layers {
    pub fn add(&mut self, key: &str, origin: String, value: ValueKind) -> Result<()> {
        let sound = !key.is_empty() && key.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it));
        ensure!(sound, "{origin}: there is no such setting");
        self.0 = std::mem::take(&mut self.0).set_override(key, Value::new(Some(&origin), value))?;
        Ok(())
    }

    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        let name = path.display();
        let text = read_text(path).with_context(|| format!("cannot read {name}"))?;
        self.add_text(&name.to_string(), &text)
    }

    pub fn add_text(&mut self, name: &str, text: &str) -> Result<()> {
        let values = config::File::from_str(text, FileFormat::Toml).collect();
        // The parser draws the line over several of its own; the first says where and the last says what.
        let brief = |error: config::ConfigError| {
            let error = error.to_string();
            let mut lines = error.lines().filter(|line| !line.trim().is_empty());
            let (place, fault) = (lines.next().unwrap_or_default(), lines.next_back().unwrap_or_default());
            // Text pasted from a web page has spaces and quotes that only look right.
            let pasted = error.chars().find(|&it| "\u{a0}\u{200b}\u{2018}\u{2019}\u{201c}\u{201d}".contains(it));
            let hint = pasted.map(|it| format!("; the line has U+{:04X}: type its spaces and quotes anew", it as u32));
            anyhow!("{name}: {place}: {fault}{}", hint.unwrap_or_default())
        };
        for (key, value) in values.map_err(brief)? {
            self.add(&key, format!("{name}: {key}"), value.kind)?;
        }
        Ok(())
    }

    pub fn add_environment(&mut self) -> Result<()> {
        // The library would panic on a variable, anyone's, that is not UTF-8.
        let all =
            std::env::vars_os().map(|(key, value)| (key.to_string_lossy().into(), value.to_string_lossy().into()));
        let values = Environment::with_prefix("NTKD").ignore_empty(true).source(Some(all.collect())).collect()?;
        for (key, value) in values {
            self.add(&key, format!("NTKD_{}", key.to_uppercase()), value.kind)?;
        }
        Ok(())
    }

    pub fn merge(self) -> Result<Section> {
        Ok(Section { values: self.0.build()?.collect()?, known: Vec::new() })
    }
}

/// Reads UTF-8, or the UTF-16 that editors on Windows may save. Bytes that are neither do no harm in a comment, and are
/// refused in a value.
pub(super) fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is larger than 1 MiB");
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into(),
    };
    // DOS tools end a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

fn nearest<'a>(word: &str, among: impl Iterator<Item = &'a str>) -> &'a str {
    let word = word.to_lowercase();
    let likeness = |other: &&str| (1000.0 * strsim::jaro_winkler(&word, other)) as u32;
    among.max_by_key(likeness).unwrap_or_default()
}

pub(super) fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T> {
    let names = || choices.iter().map(|(name, _)| *name);
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some(&(_, value)) => Ok(value),
        None => bail!(
            "{text:?} is not one of {}: did you mean {:?}?",
            Vec::from_iter(names()).join(", "),
            nearest(text, names())
        ),
    }
}

/// A list counts as its items with commas between, which is how flags and variables write one.
fn text_of(kind: ValueKind) -> Result<String> {
    match kind {
        ValueKind::Array(items) => {
            Ok(items.into_iter().map(|it| text_of(it.kind)).collect::<Result<Vec<_>>>()?.join(","))
        }
        ValueKind::Table(_) => bail!("a table cannot stand here: write a single value"),
        ValueKind::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            bail!("{text:?} is in an unknown encoding: save the file as UTF-8")
        }
        scalar => Ok(scalar.to_string()),
    }
}

/// A line for each item of a list. A table counts as the values of `columns`, with spaces between.
fn lines_of(kind: ValueKind, columns: [&str; 2]) -> Result<String> {
    let line = |kind| {
        let ValueKind::Table(mut table) = kind else { return text_of(kind) };
        match columns.map(|column| table.remove(column)) {
            [Some(a), Some(b)] if table.is_empty() => Ok(format!("{} {}", text_of(a.kind)?, text_of(b.kind)?)),
            _ => bail!("a table here has the keys {}, and no others", columns.join(" and ")),
        }
    };
    match kind {
        ValueKind::Array(items) => {
            Ok(items.into_iter().map(|it| line(it.kind)).collect::<Result<Vec<_>>>()?.join("\n"))
        }
        single => line(single),
    }
}

impl Section {
    /// For a setting whose items may hold commas and spaces.
    pub fn get_lines<T>(
        &mut self,
        key: &'static str,
        columns: [&str; 2],
        parse: fn(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        let read = |(origin, kind)| lines_of(kind, columns).and_then(|text| parse(text.trim())).context(origin);
        self.take(key).map(read).transpose()
    }

    fn take(&mut self, key: &'static str) -> Option<(String, ValueKind)> {
        self.known.push(key);
        self.values.remove(key).map(|value| (value.origin().unwrap_or(key).to_owned(), value.kind))
    }

    /// Not generic, so that each setting adds little code.
    fn read(&mut self, key: &'static str, parse: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        let Some((origin, kind)) = self.take(key) else { return Ok(()) };
        text_of(kind).and_then(|text| parse(text.trim())).context(origin)
    }

    pub fn get<T>(&mut self, key: &'static str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let mut value = None;
        self.read(key, &mut |text| {
            value = Some(parse(text)?);
            Ok(())
        })?;
        Ok(value)
    }

    /// The `[[key]]` tables, each with its name for messages.
    pub fn sections(&mut self, key: &'static str) -> Result<Vec<(String, Self)>> {
        let Some((origin, kind)) = self.take(key) else { return Ok(Vec::new()) };
        let tables = match kind {
            ValueKind::Array(items) => items.into_iter().map(|item| item.kind).collect(),
            single => vec![single],
        };
        let section = |(kind, number): (ValueKind, usize)| {
            let ValueKind::Table(values) = kind else { bail!("{origin}: write it as an [[{key}]] table") };
            let place = format!("{origin} {number}");
            let label =
                |(key, value): (String, Value)| (key.clone(), Value::new(Some(&format!("{place}: {key}")), value.kind));
            let values = values.into_iter().map(label).collect();
            Ok((place, Self { values, known: Vec::new() }))
        };
        tables.into_iter().zip(1..).map(section).collect()
    }

    /// Fails on a key that was not asked for. One that is among `elsewhere`, or most like one of those, gets `advice`.
    pub fn finish(self, elsewhere: &[&'static str], advice: &str) -> Result<()> {
        let Some((key, value)) = self.values.iter().min_by_key(|(key, _)| *key) else { return Ok(()) };
        let origin = value.origin().unwrap_or(key);
        let nearest = nearest(key, elsewhere.iter().chain(&self.known).copied());
        ensure!(!self.known.contains(&nearest), "{origin}: there is no such setting: did you mean {nearest}?");
        ensure!(nearest == key, "{origin}: there is no such setting: did you mean {nearest}? That {advice}");
        bail!("{origin}: this setting {advice}")
    }
}
