//! libpq's two forms of connection string: a URL, and `host=db user=app`. No error quotes the text.
//!
//! A URL library won't do: libpq's URLs have several hosts, and a bare `?` or `#` in a password.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

/// By libpq's names.
pub type Parameters = BTreeMap<String, String>;

const EXPECTED: &str = "expected a URL such as postgres://user:password@host/database, with the password \
                        percent-encoded, or pairs such as host=db user=app";

pub fn parse(text: &str) -> Result<Parameters, &'static str> {
    // SQLAlchemy adds its driver: `postgresql+psycopg`.
    let is_ours = |scheme: &str| {
        ["postgres", "postgresql"]
            .contains(&scheme.split('+').next().unwrap_or_default().to_lowercase().as_str())
    };
    let pairs = match text.trim().split_once("://") {
        Some((scheme, rest)) if is_ours(scheme) => url_pairs(rest),
        _ => keyword_pairs(text),
    };
    let pairs = pairs.ok_or(EXPECTED)?.into_iter().map(|(name, value)| {
        match (name.as_str(), value.as_str()) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode".into(), "require".into()),
            _ => (name, value),
        }
    });
    Ok(pairs.collect())
}

/// The credentials end at the first `@`, unless a `/` comes before it. That is libpq's rule. Where it
/// gives no valid address, a bare `/` or `@` is taken to be part of the password.
fn url_pairs(rest: &str) -> Option<Vec<(String, String)>> {
    let by_libpq =
        rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest));
    let readings = rest.match_indices('@').map(|(at, _)| (&rest[..at], &rest[at + 1..]));
    [by_libpq].into_iter().chain(readings).find_map(|(login, address)| pairs_of(login, address))
}

fn pairs_of(login: &str, address: &str) -> Option<Vec<(String, String)>> {
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (address, query) = address.split_once('?').unwrap_or((address, ""));
    let (servers, database) = address.split_once('/').unwrap_or((address, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) =
        servers.split(',').map(host_and_port).collect::<Option<_>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let parts = parts.into_iter().filter(|(name, value)| {
        !value.is_empty() && (*name != "port" || value.contains(char::is_numeric))
    });
    let more = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    parts.map(Some).chain(more).map(|pair| Some((decode(pair?.0)?, decode(pair?.1)?))).collect()
}

fn host_and_port(server: &str) -> Option<(&str, &str)> {
    let (host, port) = match server.strip_prefix('[') {
        Some(rest) => {
            rest.split_once(']').map(|(host, port)| (host, port.trim_start_matches(':')))?
        }
        None => server.split_once(':').unwrap_or((server, "")),
    };
    (!host.contains('@') && (port.is_empty() || port.parse::<u16>().is_ok()))
        .then_some((host, port))
}

fn keyword_pairs(mut text: &str) -> Option<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    while !text.trim().is_empty() {
        let (name, rest) = text.split_once('=')?;
        let (name, rest) = (name.trim(), rest.trim_start());
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_').then_some(())?;
        let (is_quoted, mut value) = (rest.starts_with('\''), String::new());
        let mut chars = rest[usize::from(is_quoted)..].chars();
        loop {
            match chars.next() {
                None if is_quoted => return None,
                None => break,
                Some('\\') => value.extend(chars.next()),
                Some('\'') if is_quoted => break,
                Some(char) if char.is_whitespace() && !is_quoted => break,
                Some(char) => value.push(char),
            }
        }
        pairs.push((name.into(), value));
        text = chars.as_str();
    }
    Some(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, &'static str> {
        Ok(parse(text)?
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
            .join(" "))
    }

    #[test]
    fn no_character_in_a_password_hides_a_parameter() {
        for password in ["a?b", "a#b", "a/b", "a@b", "a:b", "a?x=y", "a&b", "a,b", "100%"] {
            assert_eq!(
                read(&format!("postgres://me:{password}@h/d?sslmode=require")),
                Ok(format!("dbname=d host=h password={password} sslmode=require user=me"))
            );
        }
    }

    #[test]
    fn both_forms_read_as_in_libpq() {
        for (text, expected) in [
            ("postgresql://", ""),
            ("postgresql+psycopg://a:1,[::1],b:3/d", "dbname=d host=a,::1,b port=1,,3"),
            ("postgres://a,b", "host=a,b"),
            (
                "postgres://%2Frun/d?user=a@b&ssl=true",
                "dbname=d host=/run sslmode=require user=a@b",
            ),
            (
                "postgres://h/d?host=other&options=-c%20x%3D1+2",
                "dbname=d host=other options=-c x=1+2",
            ),
            (
                r"host = h password='a \'b' user=c\ d dbname=''",
                "dbname= host=h password=a 'b user=c d",
            ),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected));
        }
        for text in
            ["mysql://h/d?a=b", "postgres://h:port", "postgres://h/d?sslmode", "host='h", "db"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
