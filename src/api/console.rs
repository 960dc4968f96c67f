//! The console's one page. It holds no data: its script asks the tail for that.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, StatusCode, header};
use ring::digest::{SHA256, digest};

use super::{
    call::{Answer, Call},
    reply,
};
use crate::transport::{Reply, Response, WithHeader};

const PAGE: &str = include_str!("console/page.html");
const STYLE: &str = include_str!("console/style.css");
const SCRIPT: &str = include_str!("console/script.js");

pub fn page(_: &Call) -> Answer {
    static REPLY: LazyLock<Reply> = LazyLock::new(assemble);
    Ok(Response::Reply(REPLY.clone()))
}

fn assemble() -> Reply {
    let page = PAGE
        .replace("<style></style>", &format!("<style>{STYLE}</style>"))
        .replace("></script>", &format!(">{SCRIPT}</script>"));
    let [style, script] =
        [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())));
    // With Trusted Types, the browser itself refuses to make markup of a string.
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let mut reply = reply::text(StatusCode::OK, "text/html; charset=utf-8", page);
    let policy = HeaderValue::try_from(policy).expect("the policy is ASCII");
    reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    reply
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with(header::REFERRER_POLICY, "no-referrer")
}
