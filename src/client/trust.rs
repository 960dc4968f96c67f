//! Whom to trust over TLS.

use std::{path::Path, sync::LazyLock};

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};

use crate::support::{crypto, files::read_text};

#[derive(Clone)]
pub struct Trust {
    pub(super) config: ClientConfig,
    own: RootCertStore,
    /// The name to expect in certificates, if not the URL's.
    pub server_name: Option<ServerName<'static>>,
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.own.roots == other.own.roots && self.server_name == other.server_name
    }
}

impl Trust {
    /// The system's CAs, and those in `extra`.
    pub fn new(extra: Option<&Path>) -> Result<Self, String> {
        let mut own = RootCertStore::empty();
        extra.map(|path| add_cas(&mut own, path)).transpose()?;
        let mut roots = system_cas();
        roots.extend(own.roots.iter().cloned());
        let builder = ClientConfig::builder_with_provider(crypto::provider());
        let builder =
            builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let config = builder.with_root_certificates(roots).with_no_client_auth();
        Ok(Self { config, own, server_name: None })
    }
}

pub fn system_cas() -> RootCertStore {
    static SYSTEM: LazyLock<RootCertStore> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    });
    SYSTEM.clone()
}

pub fn add_cas(roots: &mut RootCertStore, path: &Path) -> Result<(), String> {
    let pem = read_text(path)?;
    match roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten())
    {
        (0, _) => Err(format!("{} holds no PEM certificate", path.display())),
        _ => Ok(()),
    }
}
