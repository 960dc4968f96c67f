//! An authority of our own, and certificates for 127.0.0.1.

use std::{fs, path::PathBuf, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ClientConfig, NamedGroup, RootCertStore, client::Resumption, pki_types::CertificateDer,
};
use tempfile::TempDir;

pub struct Certificates {
    dir: TempDir,
    authority: CertifiedIssuer<'static, KeyPair>,
}

impl Certificates {
    /// Writes `ca.pem`, `cert.pem` and `key.pem`.
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(params, new_key()).unwrap();
        let certificates = Self { dir: TempDir::new().unwrap(), authority };
        fs::write(certificates.path("ca.pem"), certificates.authority.pem()).unwrap();
        certificates.renew();
        certificates
    }

    pub fn renew(&self) -> CertificateDer<'static> {
        self.issue_until(4000)
    }

    pub fn issue_until(&self, year: i32) -> CertificateDer<'static> {
        let key = new_key();
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let certificate = params.signed_by(&key, &self.authority).unwrap();
        fs::write(self.path("cert.pem"), certificate.pem()).unwrap();
        fs::write(self.path("key.pem"), key.serialize_pem()).unwrap();
        certificate.der().clone()
    }

    /// Runs lines of arguments to `openssl` in the folder.
    pub fn openssl(&self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let output = super::process::tool("openssl")
                .args(line.split(' '))
                .current_dir(self.dir.path())
                .output();
            assert!(output.as_ref().unwrap().status.success(), "{line}: {output:?}");
        }
    }

    /// Replaces all three files with one certificate, as the usual one-line command makes it.
    pub fn self_sign(&self, more_arguments: &str) {
        self.openssl(&format!("req -x509 -nodes -newkey rsa:2048 -keyout key.pem -out cert.pem -subj /CN=localhost {more_arguments}"));
        fs::copy(self.path("cert.pem"), self.path("ca.pem")).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    #[expect(deprecated, reason = "the node uses ring too")]
    pub fn client_config(&self, protocol: &str) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.der().clone()).unwrap();
        // As browsers do, it offers X25519 first.
        let mut provider = rustls::crypto::ring::default_provider();
        provider.kx_groups.sort_by_key(|group| group.name() != NamedGroup::X25519);
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        config.resumption = Resumption::disabled();
        Arc::new(config)
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}
