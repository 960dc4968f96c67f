//! libpq's three degrees of checking a server's certificate.

use std::{path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};

use crate::{
    client,
    support::{crypto, files::read_text},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verification {
    None,
    Authority,
    AuthorityAndName,
}

/// Without `authority`, the system's CAs count. `identity` is a certificate and its key.
pub fn config(
    verification: Verification,
    authority: Option<&str>,
    identity: Option<(String, String)>,
) -> Result<ClientConfig, String> {
    let crypto = crypto::provider();
    let strict = (verification != Verification::None).then(|| {
        let mut roots = RootCertStore::empty();
        match authority {
            Some(path) => client::add_cas(&mut roots, Path::new(path))?,
            None => roots = client::system_cas(),
        }
        let verifier =
            WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&crypto));
        verifier.build().map_err(|_| "the system trusts no authority; set sslrootcert".to_owned())
    });
    let algorithms = crypto.signature_verification_algorithms;
    let verifier = Verifier { verification, strict: strict.transpose()?, algorithms };
    let builder = ClientConfig::builder_with_provider(crypto).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));

    let Some((certificate, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let (certificate, key) = (read_text(certificate.as_ref())?, read_text(key.as_ref())?);
    let chain = CertificateDer::pem_slice_iter(certificate.as_bytes()).flatten().collect();
    let key =
        PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "sslkey holds no PEM key")?;
    builder
        .with_client_auth_cert(chain, key)
        .map_err(|error| format!("sslcert and sslkey: {error}"))
}

#[derive(Debug)]
struct Verifier {
    verification: Verification,
    strict: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let Some(strict) = &self.strict else { return Ok(ServerCertVerified::assertion()) };
        match strict.verify_server_cert(certificate, chain, name, ocsp, now) {
            // The name is checked last, so the chain has passed.
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
                if self.verification == Verification::Authority =>
            {
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
