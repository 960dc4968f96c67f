//! Checks a server's certificate: by the web's rules first, and then by the [`lenient`] ones.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{
        WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
        verify_tls13_signature_with_raw_key,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::{
    files::{Revoked, is_revoked},
    lenient,
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verification {
    /// The connection is encrypted, but anyone may be at its other end.
    None,
    Chain,
    #[default]
    ChainAndName,
}

#[derive(Debug)]
pub struct Verifier {
    pub verification: Verification,
    /// Those of `own_cas` are among them.
    pub roots: RootCertStore,
    pub own_cas: Vec<CertificateDer<'static>>,
    pub revoked: Vec<Revoked>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.verification == Verification::None {
            return Ok(ServerCertVerified::assertion());
        }
        if intermediates
            .iter()
            .chain([leaf])
            .any(|certificate| is_revoked(certificate, &self.revoked))
        {
            return Err(CertificateError::Revoked.into());
        }
        let name = Some(name).filter(|_| self.verification == Verification::ChainAndName);
        let algorithms = self.algorithms.all;
        let strict = ParsedCertificate::try_from(leaf).and_then(|leaf| {
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &self.roots,
                intermediates,
                now,
                algorithms,
            )?;
            name.map_or(Ok(()), |name| verify_server_name(&leaf, name))
        });
        let verdict = strict.or_else(|refusal| {
            let chain = lenient::Chain { leaf, intermediates, own_cas: &self.own_cas };
            match chain.verify(name, now, algorithms) {
                Err(CertificateError::UnknownIssuer) => Err(refusal),
                verdict => Ok(verdict?),
            }
        });
        verdict.map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms).or_else(|refusal| {
            let of_scheme =
                self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
            let key = lenient::public_key(certificate);
            let is_valid = key.zip(of_scheme).is_some_and(|(key, (_, algorithms))| {
                lenient::has_signed(&key, message, signed.signature(), algorithms)
            });
            is_valid.then(HandshakeSignatureValid::assertion).ok_or(refusal)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms).or_else(|refusal| {
            let key = lenient::public_key(certificate).ok_or(refusal)?;
            verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
