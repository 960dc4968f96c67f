//! Reads certificates, keys and revocation lists.

use std::{path::Path, time::SystemTime};

use rustls::{
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_cert::{
    Certificate,
    crl::RevokedCert,
    der::{self, AnyRef, Decode, Encode, Tag, Tagged},
    name::Name,
    serial_number::SerialNumber,
    time::Time,
};

use crate::support::{
    crypto,
    files::{read_bytes, read_text},
};

/// A certificate, by its issuer and its number.
pub type Revoked = (Name, SerialNumber);

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Vec<_> =
        CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).flatten().collect();
    match all.is_empty() {
        true => Err(format!("{} holds no PEM certificate", path.display())),
        false => Ok(all),
    }
}

/// The two are not compared here: rustls can't do that for a certificate of version 1.
pub fn read_identity(certificate: &Path, key_path: &Path) -> Result<CertifiedKey, String> {
    let pem = PrivateKeyDer::from_pem_slice(read_text(key_path)?.as_bytes()).ok();
    let key = pem.or(PrivateKeyDer::try_from(read_bytes(key_path)?).ok());
    let key = key.and_then(|key| crypto::provider().key_provider.load_private_key(key).ok());
    let key = key.ok_or_else(|| {
        format!(
            "{} holds no usable private key; if it has a passphrase, take that off with `openssl pkey`",
            key_path.display()
        )
    })?;
    Ok(CertifiedKey::new(read_certificates(certificate)?, key))
}

pub fn has_expired(certificate: &Path) -> bool {
    let first = read_certificates(certificate)
        .ok()
        .and_then(|all| Certificate::from_der(all.first()?).ok());
    first.is_some_and(|it| is_past(it.tbs_certificate.validity.not_after))
}

/// One that can't be read might be.
pub fn is_revoked(certificate: &CertificateDer, revoked: &[Revoked]) -> bool {
    !revoked.is_empty()
        && Certificate::from_der(certificate).map_or(true, |it| {
            revoked.contains(&(it.tbs_certificate.issuer, it.tbs_certificate.serial_number))
        })
}

fn is_past(time: Time) -> bool {
    SystemTime::UNIX_EPOCH + time.to_unix_duration() < SystemTime::now()
}

/// The lists' signatures are not checked: the user named the file, and it can only refuse.
pub fn read_revoked(path: &Path) -> Result<Vec<Revoked>, String> {
    let text = read_text(path)?;
    let lists = CertificateRevocationListDer::pem_slice_iter(text.as_bytes());
    let lists: Option<Vec<_>> = lists.map(|list| revoked_in(&list.ok()?).ok()).collect();
    let lists = lists.filter(|lists| !lists.is_empty());
    Ok(lists
        .ok_or_else(|| {
            format!("{} holds no PEM revocation list, or one that has expired", path.display())
        })?
        .concat())
}

/// `x509_cert` and `webpki` both refuse a list of version 1, which OpenSSL makes by default.
fn revoked_in(list: &[u8]) -> der::Result<Vec<Revoked>> {
    let [content, _algorithm, _signature] = <[AnyRef; 3]>::from_der(list)?;
    let fields: Vec<AnyRef> = content.decode_as()?;
    let mut times = fields.iter().filter_map(|field| Time::from_der(&field.to_der().ok()?).ok());
    if times.nth(1).is_some_and(is_past) {
        return Err(Tag::UtcTime.value_error());
    }
    let mut sequences = fields.into_iter().filter(|field| field.tag() == Tag::Sequence).skip(1);
    let issuer: Name = sequences.next().ok_or(Tag::Sequence.value_error())?.decode_as()?;
    let entries: Option<Vec<RevokedCert>> = sequences.next().map(AnyRef::decode_as).transpose()?;
    Ok(entries.into_iter().flatten().map(|entry| (issuer.clone(), entry.serial_number)).collect())
}
