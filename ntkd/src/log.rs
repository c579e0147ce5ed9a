//! Writes tracing's events to standard error. The daemon has no spans, so this stands in for a far larger library.

use std::{
    fmt::{self, Write as _},
    io::{self, Write},
    time::{Duration, SystemTime},
};

use tracing::{
    Event, Level, Metadata, Subscriber,
    field::Field,
    span::{Attributes, Id, Record},
};

struct Logger {
    level: Level,
    /// The journal adds its own.
    timestamps: bool,
}

pub fn start(level: Level) {
    let logger = Logger { level, timestamps: std::env::var_os("JOURNAL_STREAM").is_none() };
    let _ = tracing::subscriber::set_global_default(logger);
}

/// Keeps text from elsewhere on one line, and away from the terminal's controls.
pub fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() { plain.extend(character.escape_default()) } else { plain.push(character) }
    }
    plain
}

fn timestamp() -> impl fmt::Display {
    // A router's clock may say anything, and the formatter takes only these years.
    let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(SystemTime::now().clamp(SystemTime::UNIX_EPOCH, latest))
}

impl Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.level
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        let time = if self.timestamps { format!("{} ", timestamp()) } else { String::new() };
        let line = format!("{time}{:>5} {}\n", event.metadata().level(), plain(&message));
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

#[cfg(test)]
mod tests {
    #[test]
    fn foreign_text_stays_on_one_line() {
        assert_eq!(super::plain("eth\n0\x1b[2J é"), "eth\\n0\\u{1b}[2J é");
    }
}
