//! Whom to trust over TLS.

use std::path::Path;

use rustls::{
    ClientConfig,
    pki_types::{CertificateDer, ServerName},
};

use crate::support::tls::{self, ClientTls};

#[derive(Clone)]
pub struct Trust {
    pub(super) config: ClientConfig,
    own_cas: Vec<CertificateDer<'static>>,
    /// The name to expect in certificates, if not the URL's.
    pub server_name: Option<ServerName<'static>>,
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.own_cas == other.own_cas && self.server_name == other.server_name
    }
}

impl Trust {
    /// The system's CAs, and those in `extra`.
    pub fn new(extra: Option<&Path>) -> Result<Self, String> {
        let own_cas = extra.map(tls::read_certificates).transpose()?.unwrap_or_default();
        let tls =
            ClientTls { own_cas: own_cas.clone(), trusts_system: true, ..ClientTls::default() };
        Ok(Self { config: tls.build()?, own_cas, server_name: None })
    }
}
