//! The signals that supervisors, hooks, shells and hosts send to a server.

use std::{io, time::Duration};

use futures_util::future::select_all;
use libc::{
    SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2, SIGXCPU,
    SIGXFSZ, c_int,
};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    time::Instant,
};

/// Images built on nginx stop with SIGQUIT. SIGXCPU comes shortly before the kernel's SIGKILL.
const STOPPING: [c_int; 4] = [SIGTERM, SIGINT, SIGQUIT, SIGXCPU];
/// From a closed terminal, a reload or log-rotation hook, a log at its size limit, or a shell whose
/// background job writes. By default each would kill or freeze the node.
const IGNORED: [c_int; 7] = [SIGHUP, SIGUSR1, SIGUSR2, SIGALRM, SIGXFSZ, SIGTTIN, SIGTTOU];
/// `timeout` and init processes signal the child and then its group, so it gets both.
const DUPLICATE_WITHIN: Duration = Duration::from_secs(1);

/// Call it first of all: a hook may signal a node that is still reading its settings.
#[expect(unsafe_code, reason = "neither std nor tokio can ignore a signal")]
pub fn ignore_harmless() {
    for number in IGNORED {
        // SAFETY: installs no handler of ours, so no code runs in a signal's context.
        unsafe { libc::signal(number, libc::SIG_IGN) };
    }
}

pub struct StopSignals {
    signals: Vec<Signal>,
    /// Its place in `signals`, and when it came.
    last: Option<(usize, Instant)>,
}

impl StopSignals {
    pub fn listen() -> io::Result<Self> {
        let signals = STOPPING.into_iter().map(|number| signal(SignalKind::from_raw(number)));
        Ok(Self { signals: signals.collect::<Result<_, _>>()?, last: None })
    }

    pub async fn next(&mut self) {
        loop {
            let waits = self.signals.iter_mut().map(|signal| Box::pin(signal.recv()));
            let (_, place, _) = select_all(waits).await;
            if self.last.is_none_or(|(last, at)| last != place || at.elapsed() > DUPLICATE_WITHIN) {
                self.last = Some((place, Instant::now()));
                return;
            }
        }
    }
}
