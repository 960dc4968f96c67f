//! The keys that every table for an HTTP server has: `url`, `headers` and `ca`.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{
    lenient::Field,
    reader::{Reader, or_variable},
    tables::Headers,
};
use crate::outbound::{Trust, Url};

/// They describe the message, and the client sets them.
const RESERVED: [&str; 6] = [
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "transfer-encoding",
    "upgrade",
];

/// `key` is what the table's `key` has become.
pub fn url(
    reader: Reader,
    url: Option<Field>,
    headers: Option<Headers>,
    key: Option<HeaderMap>,
) -> Result<Url, String> {
    let url: Url = reader.required("url", url, or_variable(str::parse))?;
    let mut all = HeaderMap::new();
    for (name, field) in headers.into_iter().flatten() {
        let parsed =
            HeaderName::try_from(name.trim()).ok().filter(|it| !RESERVED.contains(&it.as_str()));
        let read = |text: &str| match parsed {
            Some(name) => Ok((name, secret_value(text)?)),
            None => Err("this is no name of a header that can be set"),
        };
        let (name, value) = reader.required("headers", Some(field), or_variable(read))?;
        all.append(name, value);
    }
    let url = url.with_headers(all).and_then(|url| url.with_headers(key.unwrap_or_default()));
    url.map_err(|cause| reader.error(cause))
}

pub fn credential(
    header: &'static str,
    scheme: &'static str,
) -> impl FnOnce(&str) -> Result<HeaderMap, String> {
    or_variable(move |key| {
        let value = secret_value(&format!("{scheme}{key}"))?;
        Ok::<_, &str>(HeaderMap::from_iter([(HeaderName::from_static(header), value)]))
    })
}

pub fn trust(reader: Reader, ca: Option<Field>) -> Result<Trust, String> {
    match reader.optional("ca", ca, or_variable(|path| Trust::new(Some(path.as_ref()))))? {
        Some(trust) => Ok(trust),
        None => Trust::new(None).map_err(|cause| reader.error(cause)),
    }
}

fn secret_value(text: &str) -> Result<HeaderValue, &'static str> {
    let mut value = HeaderValue::try_from(text).or(Err("a key or a header must be one line"))?;
    value.set_sensitive(true);
    Ok(value)
}
