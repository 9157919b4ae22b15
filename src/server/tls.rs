//! Certificates: read from their files, chosen by the name that a client asks for, and replaced while we run.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::tls::SslDigest;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

use crate::config::{CertificateFiles, ConfigError, TlsSettings, read_text};
use crate::outbound::cryptography;
use crate::record::{Tls, metrics};

/// Every certificate with its key. The first is the default.
#[derive(Debug, Default)]
pub struct Certificates {
    keys: Vec<Arc<CertifiedKey>>,
    /// When the first of them expires, in seconds since the epoch.
    expiry: i64,
}

impl Certificates {
    /// Blocks.
    pub fn load(settings: &TlsSettings) -> Result<Self, ConfigError> {
        let loaded = settings.certificates.iter().map(load_pair).collect::<Result<Vec<_>, _>>()?;
        let expiry = loaded.iter().map(|(_, expiry)| *expiry).min().unwrap_or(0);
        Ok(Self { keys: loaded.into_iter().map(|(key, _)| Arc::new(key)).collect(), expiry })
    }
}

fn load_pair(files: &CertificateFiles) -> Result<(CertifiedKey, i64), ConfigError> {
    let no_certificate = || ConfigError::in_file(&files.cert, "this is not a PEM file of certificates");
    let chain =
        CertificateDer::pem_slice_iter(read_text(&files.cert)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain.map_err(|_| no_certificate())?;
    let leaf = chain.first().and_then(|leaf| x509_parser::parse_x509_certificate(leaf).ok());
    let expiry = leaf.ok_or_else(no_certificate)?.1.validity().not_after.timestamp();
    let key =
        PrivateKeyDer::from_pem_slice(Zeroizing::new(read_text(&files.key)?).as_bytes()).map_err(|_| {
            ConfigError::in_file(&files.key, "this is not a PEM file with an unencrypted private key")
        })?;
    let pair = CertifiedKey::from_der(chain, key, &cryptography()).map_err(|error| {
        ConfigError::in_file(
            &files.key,
            format_args!("this is not the key of {}: {error}", files.cert.display()),
        )
    })?;
    Ok((pair, expiry))
}

/// Differs whenever one of the files has changed. Blocks.
pub fn fingerprint(settings: &TlsSettings) -> u64 {
    let sum =
        |file: &Path| read_text(file).map_or(0, |text| crc_fast::crc64_nvme(Zeroizing::new(text).as_bytes()));
    let files = settings.certificates.iter().flat_map(|files| [&files.cert, &files.key]);
    files.fold(0, |all: u64, file| all.rotate_left(7) ^ sum(file))
}

#[derive(Debug, Default)]
pub struct Resolver(ArcSwap<Certificates>);

impl Resolver {
    pub fn set(&self, certificates: Certificates) {
        metrics().certificate_expiry.with_label_values::<&str>(&[]).set(certificates.expiry);
        self.0.store(Arc::new(certificates));
    }

    pub fn acceptor(self: Arc<Self>, http2: bool) -> Result<Acceptor, rustls::Error> {
        let builder = rustls::ServerConfig::builder_with_provider(cryptography());
        let mut config =
            builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_cert_resolver(self);
        config.alpn_protocols =
            http2.then(|| b"h2".to_vec()).into_iter().chain([b"http/1.1".to_vec()]).collect();
        Ok(Acceptor::from_server_config(Arc::new(config)))
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (certificates, asked) = (self.0.load(), hello.server_name());
        let name = asked.and_then(|name| ServerName::try_from(name).ok());
        let is_for = |key: &CertifiedKey, name: &ServerName<'_>| {
            let leaf = key.end_entity_cert().and_then(ParsedCertificate::try_from);
            leaf.is_ok_and(|leaf| rustls::client::verify_server_name(&leaf, name).is_ok())
        };
        // A certificate for the very name comes before a wildcard, which would serve its neighbour too.
        let neighbour = asked
            .and_then(|name| ServerName::try_from(format!("no-such-host.{}", name.split_once('.')?.1)).ok());
        let fitting =
            certificates.keys.iter().filter(|key| name.as_ref().is_some_and(|name| is_for(key, name)));
        let best = fitting.min_by_key(|key| neighbour.as_ref().is_some_and(|other| is_for(key, other)));
        best.or(certificates.keys.first()).cloned()
    }
}

/// A session, in the words of Amazon's logs, which are OpenSSL's.
pub fn describe(digest: &SslDigest) -> Tls {
    let cipher = match digest.cipher.strip_prefix("TLS13_") {
        Some(rest) => format!("TLS_{rest}"),
        None => {
            let name = digest.cipher.trim_start_matches("TLS_").replace("WITH_", "").replace("AES_", "AES");
            name.replace("POLY1305_SHA256", "POLY1305").replace('_', "-")
        }
    };
    Tls { cipher, version: digest.version.replace('_', ".") }
}
