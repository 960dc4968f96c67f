//! Writes log lines on a thread of its own, so that a reader that stalls holds up nothing else.
//! Lines that find no room are dropped and counted.

use std::{
    io::{self, ErrorKind, Write},
    sync::mpsc::{self, SyncSender},
    time::Duration,
};

use super::metrics::METRICS;

const MAX_WAITING_LINES: usize = 1024;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(10);

enum Message {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

/// Each `write` is one whole line.
#[derive(Clone)]
pub struct LogWriter(SyncSender<Message>);

/// When dropped, it gives the last lines a moment to be written.
pub struct FlushGuard(pub(super) LogWriter);

impl LogWriter {
    pub fn start() -> Self {
        let (sender, messages) = mpsc::sync_channel(MAX_WAITING_LINES);
        std::thread::spawn(move || {
            for message in messages {
                match message {
                    Message::Line(line) if write_line(&line).is_ok() => {}
                    Message::Line(_) => METRICS.log_lines_dropped.inc(),
                    Message::Flush(done) => drop(done),
                }
            }
        });
        Self(sender)
    }
}

/// Another process that shares the pipe may have made it non-blocking.
fn write_line(mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match io::stderr().write(line) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(length) => line = &line[length..],
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(RETRY_EVERY)
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Message::Line(line.into())).is_err() {
            METRICS.log_lines_dropped.inc();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let (done, flushed) = mpsc::sync_channel(0);
        if self.0.try_send(Message::Flush(done)).is_ok() {
            flushed.recv_timeout(FLUSH_TIMEOUT).ok();
        }
        Ok(())
    }
}

impl Drop for FlushGuard {
    fn drop(&mut self) {
        self.0.flush().ok();
    }
}
