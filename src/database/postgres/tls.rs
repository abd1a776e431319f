//! TLS towards a PostgreSQL, with libpq's degrees of trust.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::error::{Error, Result};

const SYSTEM_ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";

/// What a server's certificate has to show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Nothing,
    Authority,
    /// And the host's name.
    Name,
}

#[allow(deprecated, reason = "its successor is a crate that quinn does not use yet")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::config(format!("cannot read {}: {cause}", path.display()))
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(|it| unreadable(path, it))?;
    if all.is_empty() { Err(unreadable(path, "it holds no certificate")) } else { Ok(all) }
}

pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, error))
}

/// `own` is the paths of a client's certificate and of its key.
pub(super) fn client(check: Check, roots: Option<&str>, own: Option<(&str, &str)>) -> Result<Arc<ClientConfig>> {
    let trusted = match roots {
        Some(path) => read_certificates(if path == "system" { SYSTEM_ROOTS } else { path }.as_ref())?,
        None if check == Check::Nothing => Vec::new(),
        None => return Err(Error::config("this sslmode needs sslrootcert: a file, or \"system\"")),
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let verifier = Arc::new(Verifier { check, trusted, roots, provider: provider() });
    let builder = builder.map_err(Error::config)?.dangerous().with_custom_certificate_verifier(verifier);
    Ok(Arc::new(match own {
        Some((chain, key)) => builder
            .with_client_auth_cert(read_certificates(chain.as_ref())?, read_key(key.as_ref())?)
            .map_err(Error::config)?,
        None => builder.with_no_client_auth(),
    }))
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    provider: Arc<CryptoProvider>,
}

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        // A self-signed certificate is its own authority.
        if self.check != Check::Nothing && !self.trusted.contains(certificate) {
            let (parsed, algorithms) =
                (ParsedCertificate::try_from(certificate)?, self.provider.signature_verification_algorithms);
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, algorithms.all)?;
        }
        if self.check == Check::Name {
            verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        by: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls12_signature(message, by, signed, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        by: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls13_signature(message, by, signed, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
