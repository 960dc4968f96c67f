//! The client's side of TLS, for HTTP, PostgreSQL and NATS alike: whom it trusts, and who it is.

mod files;
mod lenient;
mod verifier;

use std::sync::{Arc, LazyLock};

pub use files::{Revoked, has_expired, read_certificates, read_identity, read_revoked};
use rustls::{
    ClientConfig, RootCertStore, SupportedProtocolVersion,
    pki_types::CertificateDer,
    sign::{CertifiedKey, SingleCertAndKey},
};
pub use verifier::Verification;
use verifier::Verifier;

use super::crypto;

#[derive(Default)]
pub struct ClientTls {
    pub verification: Verification,
    /// CAs from a file that the user named. A server's own certificate may be among them.
    pub own_cas: Vec<CertificateDer<'static>>,
    pub trusts_system: bool,
    pub revoked: Vec<Revoked>,
    pub identity: Option<CertifiedKey>,
    /// `None` is TLS 1.2 and 1.3.
    pub only_version: Option<&'static SupportedProtocolVersion>,
}

impl ClientTls {
    pub fn build(self) -> Result<ClientConfig, String> {
        let provider = crypto::provider();
        let mut roots = if self.trusts_system { system_cas() } else { RootCertStore::empty() };
        let mut own_cas = self.own_cas;
        own_cas.retain(|ca| !files::is_revoked(ca, &self.revoked));
        roots.add_parsable_certificates(
            own_cas.iter().filter(|it| lenient::may_be_root(it)).cloned(),
        );
        let verifier = Verifier {
            verification: self.verification,
            roots,
            own_cas,
            revoked: self.revoked,
            algorithms: provider.signature_verification_algorithms,
        };
        let versions = self.only_version.map_or(rustls::DEFAULT_VERSIONS.into(), |it| vec![it]);
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions);
        let builder = builder.map_err(|error| error.to_string())?.dangerous();
        let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
        Ok(match self.identity {
            Some(key) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key))),
            None => builder.with_no_client_auth(),
        })
    }
}

/// Puts a TLS failure into plain words, and names the setting that mends it. Other causes stay as
/// they are. It goes by the text, because the libraries in between hide the error's type.
pub fn explain(cause: &str, ca_setting: &str) -> String {
    let says = |words: &[&str]| words.iter().any(|word| cause.contains(word));
    let advice = if !cause.contains("invalid peer certificate") {
        return cause.into();
    } else if says(&[
        "UnknownIssuer",
        "CaUsedAsEndEntity",
        "UnsupportedCertVersion",
        "BadSignature",
    ]) {
        format!("its certificate is from an unknown CA; name that CA's PEM file in {ca_setting}")
    } else if says(&["expired", "Expired"]) {
        "its certificate has expired; renew it on the server".into()
    } else if says(&["not valid yet", "NotValidYet"]) {
        "its certificate is not valid yet; check both clocks".into()
    } else if says(&["not valid for", "NotValidForName"]) {
        "its certificate is for another name; use that name in the URL".into()
    } else {
        return cause.into();
    };
    format!("{advice} ({cause})")
}

fn system_cas() -> RootCertStore {
    static SYSTEM: LazyLock<RootCertStore> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    });
    SYSTEM.clone()
}
