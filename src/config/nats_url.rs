//! Splits `NATS_URL` into servers and credentials, so that a server's name is safe to log.
//! No error quotes the value.

use percent_encoding::percent_decode_str;

use crate::{
    store::Login,
    support::{placeholder, text},
};

pub fn parse(list: &str) -> Result<(Vec<String>, Option<Login>), String> {
    placeholder::refuse(list)?;
    let mut servers = Vec::new();
    let mut login = None;
    for url in list.split(',').map(str::trim).filter(|url| !url.is_empty()) {
        let (server, own_login) = parse_one(url).ok_or_else(|| {
            format!(
                "server {} is not of the form nats://user:password@host:4222 or tls://host:4222; \
                 percent-encode any comma in the credentials",
                servers.len() + 1
            )
        })?;
        if own_login.is_some() && login.is_some() && own_login != login {
            return Err("its servers carry different credentials; give them once".into());
        }
        login = login.or(own_login);
        servers.push(server);
    }
    if servers.is_empty() {
        return Err("names no server; write one as nats://host:4222".into());
    }
    // The part of a password before a bare comma would read as a server, and be logged as one.
    let first = list.split(',').next().unwrap_or_default();
    if login.is_some() && !first.contains('@') {
        return Err("put the credentials on the first server, with any comma as %2C".into());
    }
    Ok((servers, login))
}

fn parse_one(url: &str) -> Option<(String, Option<Login>)> {
    // Credentials are cut out first: NATS's own tools allow a bare `/`, `?` or `#` in them.
    let (scheme, rest) = url.split_once("://").unwrap_or(("nats", url));
    let (credentials, host) = rest.rsplit_once('@').unwrap_or(("", rest));
    let url = text::parse_url(host, scheme).filter(|url| {
        let is_plain =
            ["nats", "tls"].contains(&url.scheme()) && url.path().trim_matches('/').is_empty();
        is_plain || ["ws", "wss"].contains(&url.scheme())
    })?;

    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    let login = match credentials.split_once(':') {
        Some((user, password)) => Some(Login::Password(decode(user)?, decode(password)?)),
        None if credentials.is_empty() => None,
        None => Some(Login::Token(decode(credentials)?)),
    };
    let (port, path) =
        (url.port_or_known_default().unwrap_or(4222), url.path().trim_end_matches('/'));
    Some((format!("{}://{}:{port}{path}", url.scheme(), url.host_str()?), login))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_decoded_and_leave_the_server_names() {
        let (servers, login) = parse("NATS://me:p%2Cw@d/x@a:1/, b ,tls://[::1]:3").unwrap();
        assert_eq!(servers, ["nats://a:1", "nats://b:4222", "tls://[::1]:3"]);
        assert!(login == Some(Login::Password("me".into(), "p,w@d/x".into())));
        assert!(parse("s3cret@a").unwrap().1 == Some(Login::Token("s3cret".into())));
    }

    #[test]
    fn an_error_never_quotes_the_value() {
        for url in ["http://s3cret@a", "nats://me:s3cret", "s3cret,x@a", "s3cret@a,other@b", ","] {
            let error = parse(url).err().unwrap();
            assert!(!error.contains("s3cret"), "{error}");
        }
    }
}
