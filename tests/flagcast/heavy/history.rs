//! What a chaos run saw, and the promise held against it.

use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct History {
    pub accepted: Vec<Accepted>,
    pub clients: Vec<ClientHistory>,
    /// The spans in which a fault was in force. The rest of the time, everything is up.
    pub faults: Vec<(Duration, Duration)>,
}

#[derive(Clone, Debug)]
pub struct Accepted {
    pub environment: usize,
    pub sequence: u64,
    pub time: u64,
    pub at: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct ClientHistory {
    pub environment: usize,
    pub heard: Vec<Heard>,
}

#[derive(Clone, Debug)]
pub struct Heard {
    /// Counts the client's streams.
    pub stream: u32,
    pub sequence: u64,
    /// The greatest so far, in the dialects that send it.
    pub time: Option<u64>,
    pub names_a_flag: bool,
    pub at: Duration,
}

impl Heard {
    /// An event that names a flag says nothing of any other change.
    fn covers(&self, change: &Accepted) -> bool {
        let reaches = if self.names_a_flag {
            self.sequence == change.sequence
        } else {
            self.sequence >= change.sequence
        };
        reaches && self.time.is_none_or(|time| time >= change.time)
    }
}

/// The promised time to recover.
pub const RECOVERY: Duration = Duration::from_secs(20);

impl History {
    pub fn deliveries(&self) -> usize {
        self.clients.iter().map(|client| client.heard.len()).sum()
    }

    /// Returns the longest wait of any client for any change, or the first breach.
    pub fn check(&self) -> Result<Duration, String> {
        let mut longest = Duration::ZERO;
        for (index, client) in self.clients.iter().enumerate() {
            if let Some(pair) = client
                .heard
                .windows(2)
                .find(|pair| pair[0].stream == pair[1].stream && pair[0].time > pair[1].time)
            {
                return Err(format!("client {index}: the time went back: {pair:?}"));
            }
            let mut heard = client.heard.iter().peekable();
            for change in
                self.accepted.iter().filter(|change| change.environment == client.environment)
            {
                while heard.next_if(|event| !event.covers(change)).is_some() {}
                let cover =
                    heard.peek().ok_or_else(|| format!("client {index} missed {change:?}"))?;
                if self.longest_calm(change.at, cover.at) > RECOVERY {
                    return Err(format!(
                        "client {index} was left silent from {change:?} until {cover:?}"
                    ));
                }
                longest = longest.max(cover.at.saturating_sub(change.at));
            }
        }
        Ok(longest)
    }

    /// The longest stretch without a fault between two moments.
    fn longest_calm(&self, from: Duration, until: Duration) -> Duration {
        let (mut calm_since, mut longest) = (from, Duration::ZERO);
        for &(start, end) in self.faults.iter().filter(|(start, end)| *end > from && *start < until)
        {
            longest = longest.max(start.saturating_sub(calm_since));
            calm_since = end;
        }
        longest.max(until.saturating_sub(calm_since))
    }
}

#[test]
fn the_checker_fails_on_silence_that_a_later_change_ends_and_on_a_time_that_goes_back() {
    let at = Duration::from_secs;
    let accepted = [(1, 0), (2, 30)].map(|(time, second)| Accepted {
        environment: 0,
        sequence: time,
        time,
        at: at(second),
    });
    let history = |heard: &[(u64, u64)], faults: &[(u64, u64)]| History {
        accepted: accepted.to_vec(),
        clients: vec![ClientHistory {
            environment: 0,
            heard: heard
                .iter()
                .map(|&(time, second)| Heard {
                    stream: 0,
                    sequence: time,
                    time: Some(time),
                    names_a_flag: false,
                    at: at(second),
                })
                .collect(),
        }],
        faults: faults.iter().map(|&(start, end)| (at(start), at(end))).collect(),
    };
    assert_eq!(history(&[(1, 1), (2, 30)], &[]).check(), Ok(at(1)));
    assert_eq!(history(&[(2, 30)], &[(0, 15)]).check(), Ok(at(30)));
    assert!(history(&[(2, 30)], &[(0, 5)]).check().unwrap_err().contains("silent"));
    assert!(history(&[(1, 1), (2, 30), (1, 31)], &[]).check().unwrap_err().contains("went back"));
    let mut skipped = history(&[(2, 30)], &[(0, 15)]);
    skipped.clients[0].heard[0].names_a_flag = true;
    assert!(skipped.check().unwrap_err().contains("missed"));
}
