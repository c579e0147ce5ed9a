//! The subscriber that takes tracing's events.
//!
//! Busy paths have `debug!` lines, so a disabled line must cost next to nothing. tracing caches the most verbose level
//! that is wanted, and a line above it costs one atomic load. It also caches whether each line is wanted, which costs a
//! second load while someone watches. Whatever changes either answer has to rebuild that cache.

use std::fmt::{self, Write as _};

use tracing::{
    Level, Metadata, Subscriber,
    callsite::rebuild_interest_cache,
    field::Field,
    level_filters::LevelFilter,
    span::{Attributes, Id, Record},
    subscriber::Interest,
};

use super::{
    event::LogEvent,
    feed::{self, watchers},
    style::{LogFormat, LogStyle, set_style, style},
    writer,
};

/// The topic of changes to routes: too many for the log, but what a watcher comes for.
pub const ROUTES: &str = "route";

struct Logger;

/// Starts the log, or changes how it is written.
pub fn configure(level: Level, format: LogFormat) {
    set_style(LogStyle { level, format });
    // It fails when it is set already, as at a reload.
    let _ = tracing::subscriber::set_global_default(Logger);
    rebuild_interest_cache();
}

/// Before an exit: writes what is left of the log and then `last_line`, unless the reader has stalled.
pub fn finish(last_line: Option<String>) {
    if let Some(line) = last_line {
        writer::write(line);
    }
    writer::flush();
}

/// Whether watchers get such an event, whatever the log level.
fn is_for_watchers(metadata: &Metadata<'_>) -> bool {
    *metadata.level() <= Level::INFO || metadata.target() == ROUTES
}

/// An event that names no topic has its module as its target, and those names are not for others to rely on.
fn topic(target: &str) -> &str {
    match target {
        "ntkd::daemon::ports" => "interface",
        module if module.starts_with("ntkd_linux") => "kernel",
        module if module.contains("::") => "daemon",
        named => named,
    }
}

impl Subscriber for Logger {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        // Watchers get the changes to routes, which are at this level.
        Some(if watchers() > 0 { Level::DEBUG } else { style().level }.into())
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.enabled(metadata) { Interest::always() } else { Interest::never() }
    }

    /// With no watchers, the level hint already stops what is only for them. So their number is not asked here, and a
    /// line that another thread first reaches as a watcher comes cannot be cached as unwanted.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && (is_for_watchers(metadata) || *metadata.level() <= style().level)
    }

    fn event(&self, event: &tracing::Event<'_>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        let metadata = event.metadata();
        let event = LogEvent::now(*metadata.level(), topic(metadata.target()), &message);
        if *metadata.level() <= style().level {
            writer::write(event.line());
        }
        if is_for_watchers(metadata) {
            feed::publish(event);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
