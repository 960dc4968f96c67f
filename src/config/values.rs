//! Parsers for single settings. An error says what would have been right.

use std::{
    fs::File,
    net::{Ipv6Addr, SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
    path::PathBuf,
    time::Duration,
};

use http::HeaderValue;
use jiff::{SignedDuration, Span, SpanRelativeTo};
use url::Position;

use crate::support::text;

/// `None` if a setting is unset or empty.
pub fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

fn signed_duration(text: &str) -> Result<SignedDuration, String> {
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => SignedDuration::try_from_secs_f64(seconds),
        Err(_) => (text.to_lowercase().parse::<Span>())
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours())),
    };
    parsed.map_err(|_| format!("{text:?} is not a duration; write 500ms, 15s, 1h or bare seconds"))
}

fn duration(text: &str) -> Result<Duration, String> {
    Duration::try_from(signed_duration(text.trim())?).map_err(|_| format!("{text:?} is negative"))
}

pub fn period(text: &str) -> Result<Duration, String> {
    duration_within(text, Duration::from_millis(10)..=Duration::from_hours(24))
}

/// Unlike a period, it may be zero.
pub fn window(text: &str) -> Result<Duration, String> {
    duration_within(text, Duration::ZERO..=Duration::from_hours(24))
}

fn duration_within(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let (least, most) = (range.start(), range.end().as_secs() / 3600);
    Some(duration(text)?)
        .filter(|duration| range.contains(duration))
        .ok_or_else(|| format!("{text:?} is out of range; use {least:?} to {most}h"))
}

pub fn duration_or_never(text: &str) -> Result<Option<Duration>, String> {
    if !signed_duration(text)?.is_positive() {
        return Ok(None);
    }
    duration_within(text, Duration::from_millis(100)..=Duration::from_hours(24 * 366)).map(Some)
}

/// Helm prints a million as `1e+06`, and people write `1_000_000`.
pub fn count(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    let number = text.replace('_', "").parse::<f64>().ok();
    let whole = number.filter(|number| number.fract() == 0.0 && *number >= 0.0);
    whole.map(|number| number as usize).filter(|count| range.contains(count)).ok_or_else(|| {
        format!("{text:?} is not a whole number from {} to {}", range.start(), range.end())
    })
}

/// As in Kubernetes, `M` and `MB` are powers of 1,000, and `Mi` and `MiB` of 1,024.
pub fn size(text: &str) -> Result<i64, String> {
    const LEAST: f64 = 65_536.0;
    let lower = text.to_lowercase().replace(['_', ' '], "");
    let rest = lower.strip_suffix('b').unwrap_or(&lower);
    let (rest, base) = rest.strip_suffix('i').map_or((rest, 1000_f64), |rest| (rest, 1024.0));
    let prefixed = (1..)
        .zip(['k', 'm', 'g', 't'])
        .find_map(|(power, prefix)| Some((rest.strip_suffix(prefix)?, power)));
    let (number, power) = prefixed.unwrap_or((rest, 0));
    let bytes = number.parse::<f64>().ok().map(|number| number * base.powi(power));
    let bytes = bytes.filter(|bytes| (LEAST..1e18).contains(bytes));
    bytes.map(|bytes| bytes as i64).ok_or_else(|| {
        format!("{text:?} is not a size of 64KiB or more; write 64MiB, 1GB or bare bytes")
    })
}

pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(format!("{text:?} is unknown; use true or false")),
    }
}

pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let normalized = text.replace(['_', ' '], "-");
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&normalized));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        format!("{text:?} is unknown; use {}", names.join(" or "))
    })
}

/// One that is safe in a NATS subject and in the name of a stream or a consumer.
pub fn plain_name(text: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if text.len() <= 64 && text.bytes().all(allowed) {
        Ok(text.to_owned())
    } else {
        Err(format!("{text:?} won't do as a name; use up to 64 ASCII letters, digits, - and _"))
    }
}

/// Each as a browser sends it: in lower case, and without a path or a default port.
pub fn origins(list: &str) -> Result<Vec<HeaderValue>, String> {
    let entries = list.split(|char: char| char.is_whitespace() || ",;\"'".contains(char));
    let origin = |entry: &str| {
        let url = text::parse_url(entry, "").filter(|_| !entry.contains('*'));
        let origin = url.map(|url| {
            format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort])
        });
        origin.and_then(|it| it.try_into().ok()).ok_or_else(|| {
            format!(
                "{entry:?} is not an origin; list each in full, such as https://app.example.com"
            )
        })
    };
    entries.filter(|entry| !entry.is_empty()).map(origin).collect()
}

pub fn file(path: &str) -> Result<PathBuf, String> {
    File::open(path).map(|_| path.into()).map_err(|error| format!("cannot read {path}: {error}"))
}

/// IPv4 and IPv6 alike.
pub fn every_interface(port: u16) -> SocketAddr {
    (Ipv6Addr::UNSPECIFIED, port).into()
}

pub fn addresses(list: &str) -> Result<Vec<SocketAddr>, String> {
    let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
    let addresses: Vec<_> = entries.map(address).collect::<Result<_, _>>()?;
    if addresses.is_empty() {
        Err("names no address; write one as :8088".into())
    } else {
        Ok(addresses)
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok(every_interface(port));
    }
    let resolved = text.to_socket_addrs().into_iter().flatten();
    resolved.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
        format!("{text:?} is not an address; write :8088, 127.0.0.1:8088 or [::1]:8088")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_reads_in_every_usual_spelling() {
        for text in ["90", "90.0", "90s", "90S", "90 s", "1m30s", "1.5m", "90000ms", "PT90S"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert_eq!(duration("1d"), Ok(Duration::from_hours(24)));
        for text in ["soon", "1,5", "NaN", "inf", "-1", "1 month"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn zero_and_less_mean_never() {
        for text in ["0", "0s", "-1", "-1s"] {
            assert_eq!(duration_or_never(text), Ok(None), "{text}");
        }
    }

    #[test]
    fn a_count_reads_as_helm_prints_it() {
        assert_eq!(count("1e+06", 1..=2_000_000), Ok(1_000_000));
        assert_eq!(count("1_000", 1..=2_000_000), Ok(1000));
        for text in ["0", "1.5", "-3", "1,000", "NaN"] {
            assert!(count(text, 1..=2_000_000).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_reads_in_every_usual_spelling() {
        for text in ["64MiB", "64Mi", "64 mib", "67108864", "6.7108864e+07", "65_536KiB"] {
            assert_eq!(size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!([size("1.5GB"), size("1500M")], [Ok(1_500_000_000), Ok(1_500_000_000)]);
        for text in ["64", "-1", "big", "1,5GB", "NaN", "inf"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses_may_leave_out_the_host() {
        let expected = ["[::]:8088", "[::]:8000", "127.0.0.1:9"].map(|text| text.parse().unwrap());
        assert_eq!(addresses(":8088, 8000,127.0.0.1:9,"), Ok(expected.into()));
        assert!(addresses(":70000").is_err());
    }
}
