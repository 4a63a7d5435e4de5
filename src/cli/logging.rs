//! The router's log, on standard error.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

pub fn start(level: Level) {
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false);
    // The NATS client logs every attempt to connect, and its errors reach our own log anyway.
    let wanted = Targets::new().with_default(level).with_target("async_nats", LevelFilter::OFF);
    if is_the_journal() {
        log.event_format(ForJournald).finish().with(wanted).init()
    } else {
        log.finish().with(wanted).init()
    }
}

/// The variable is inherited, so it counts only if it names the very stream that we have.
pub fn is_the_journal() -> bool {
    let own =
        nix::sys::stat::fstat(std::io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    std::env::var("JOURNAL_STREAM").is_ok_and(|named| Ok(named) == own)
}

/// journald stamps each line itself, and reads its priority from a prefix.
struct ForJournald;

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: for<'a> FormatFields<'a> + 'static> FormatEvent<S, F>
    for ForJournald
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, F>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            _ => libc::LOG_INFO,
        };
        write!(writer, "<{priority}>")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
