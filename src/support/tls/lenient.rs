//! Certificates that OpenSSL's commands make, and that `curl` and `psql` take, but the web's rules
//! don't: those of version 1, self-signed ones that call themselves a CA, and those with only a
//! common name.
//!
//! They count only under a CA that the user named, never under the system's. A chain with an
//! extension that is not understood here, such as a name constraint, is refused.

use std::net::IpAddr;

use rustls::{
    CertificateError,
    pki_types::{
        CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
        UnixTime,
    },
};
use webpki::RawPublicKeyEntity;
use x509_cert::{
    Certificate, TbsCertificate, Version,
    der::{
        Decode, Encode,
        oid::{
            AssociatedOid,
            db::{rfc4519::COMMON_NAME, rfc5280::ID_KP_SERVER_AUTH},
        },
    },
    ext::pkix::{
        BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
        name::GeneralName,
    },
};

const MAX_INTERMEDIATES: usize = 6;

type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

pub struct Chain<'a> {
    pub leaf: &'a CertificateDer<'a>,
    pub intermediates: &'a [CertificateDer<'a>],
    pub own_cas: &'a [CertificateDer<'static>],
}

impl Chain<'_> {
    pub fn verify(
        &self,
        name: Option<&ServerName>,
        now: UnixTime,
        algorithms: Algorithms,
    ) -> Result<(), CertificateError> {
        let path = self.path(algorithms).ok_or(CertificateError::UnknownIssuer)?;
        path.iter().try_for_each(|certificate| check_usable(&certificate.tbs_certificate, now))?;
        match name.is_none_or(|name| is_for(&path[0].tbs_certificate, name)) {
            true => Ok(()),
            false => Err(CertificateError::NotValidForName),
        }
    }

    /// From the leaf to one of the user's certificates, which may be the leaf itself.
    fn path(&self, algorithms: Algorithms) -> Option<Vec<Certificate>> {
        let parse = |all: &[CertificateDer]| -> Vec<_> {
            all.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
        };
        let (trusted, mut offered) = (parse(self.own_cas), parse(self.intermediates));
        offered.truncate(MAX_INTERMEDIATES);
        let mut path = vec![Certificate::from_der(self.leaf).ok()?];
        while let Some(last) = path.last().filter(|last| !trusted.contains(last)) {
            let is_issuer = |issuer: &Certificate| {
                may_issue(&issuer.tbs_certificate, trusted.contains(issuer), path.len() - 1)
                    && has_issued(issuer, last, algorithms)
            };
            let issuer = match trusted.iter().find(|it| is_issuer(it)) {
                Some(root) => root.clone(),
                None => offered.swap_remove(offered.iter().position(is_issuer)?),
            };
            path.push(issuer);
        }
        Some(path)
    }
}

/// The web's rules take any root as it is. A server's own certificate must not issue others, though,
/// and an expired one must not count.
pub fn may_be_root(certificate: &CertificateDer) -> bool {
    Certificate::from_der(certificate).map_or(
        true,
        |Certificate { tbs_certificate: it, .. }| {
            let is_no_ca =
                it.get::<BasicConstraints>().is_ok_and(|it| it.is_some_and(|(_, it)| !it.ca));
            !is_no_ca && check_usable(&it, UnixTime::now()) != Err(CertificateError::Expired)
        },
    )
}

pub fn public_key(certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    key_of(&Certificate::from_der(certificate).ok()?)
}

pub fn has_signed(
    key: &SubjectPublicKeyInfoDer,
    message: &[u8],
    signature: &[u8],
    algorithms: Algorithms,
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
    })
}

fn key_of(certificate: &Certificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    Some(certificate.tbs_certificate.subject_public_key_info.to_der().ok()?.into())
}

fn has_issued(issuer: &Certificate, issued: &Certificate, algorithms: Algorithms) -> bool {
    issuer.tbs_certificate.subject == issued.tbs_certificate.issuer
        && key_of(issuer).zip(issued.tbs_certificate.to_der().ok()).is_some_and(|(key, content)| {
            has_signed(&key, &content, issued.signature.raw_bytes(), algorithms)
        })
}

/// `cas_below` is how many CAs stand between it and the leaf.
fn may_issue(certificate: &TbsCertificate, is_trusted: bool, cas_below: usize) -> bool {
    let is_ca = match certificate.get::<BasicConstraints>() {
        Ok(Some((_, it))) => {
            it.ca && it.path_len_constraint.is_none_or(|most| cas_below <= most.into())
        }
        // Version 1 has no way to say so.
        Ok(None) => {
            is_trusted
                && certificate.version == Version::V1
                && certificate.subject == certificate.issuer
        }
        Err(_) => false,
    };
    is_ca
        && certificate.get::<KeyUsage>().is_ok_and(|it| it.is_none_or(|(_, it)| it.key_cert_sign()))
}

fn check_usable(certificate: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let understood =
        [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let mut extensions = certificate.extensions.iter().flatten();
    let purposes = certificate.get::<ExtendedKeyUsage>();
    if now.as_secs() < certificate.validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet)
    } else if now.as_secs() > certificate.validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired)
    } else if extensions.any(|it| {
        it.extn_id == NameConstraints::OID || (it.critical && !understood.contains(&it.extn_id))
    }) {
        Err(CertificateError::UnhandledCriticalExtension)
    } else if !purposes.is_ok_and(|it| it.is_none_or(|(_, it)| it.0.contains(&ID_KP_SERVER_AUTH))) {
        Err(CertificateError::InvalidPurpose)
    } else {
        Ok(())
    }
}

/// As in libpq, the common name counts only if no alternative name is of the host's kind.
fn is_for(certificate: &TbsCertificate, name: &ServerName) -> bool {
    let Ok(alternatives) = certificate.get::<SubjectAltName>() else { return false };
    let (host, is_address) = (name.to_str(), matches!(name, ServerName::IpAddress(_)));
    let mut has_own_kind = false;
    for alternative in alternatives.into_iter().flat_map(|(_, names)| names.0) {
        let (text, is_own_kind) = match alternative {
            GeneralName::DnsName(text) => (text.to_string(), !is_address),
            GeneralName::IpAddress(bytes) => {
                (address_text(bytes.as_bytes()).unwrap_or_default(), is_address)
            }
            _ => continue,
        };
        if matches(&text, &host, is_address) {
            return true;
        }
        has_own_kind |= is_own_kind;
    }
    let mut parts = certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let common_name = parts
        .find(|part| part.oid == COMMON_NAME)
        .and_then(|it| str::from_utf8(it.value.value()).ok());
    !has_own_kind && common_name.is_some_and(|text| matches(text, &host, is_address))
}

fn address_text(bytes: &[u8]) -> Option<String> {
    let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    Some(short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
}

/// A leading `*` stands for one label.
fn matches(pattern: &str, host: &str, is_address: bool) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(pattern), Some((_, domain))) if !is_address => pattern.eq_ignore_ascii_case(domain),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
