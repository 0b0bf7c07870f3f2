use std::sync::Arc;
use std::time::SystemTime;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

/// A private certificate authority.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("CA {}", rand::random::<u32>()));
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for 127.0.0.1 and `identity`, followed by its key.
    pub fn issue(&self, identity: &str) -> String {
        self.sign(&naming(identity))
    }

    /// The same, but it expires at `end`.
    pub fn issue_until(&self, identity: &str, end: SystemTime) -> String {
        let mut params = naming(identity);
        params.not_after = end.into();
        self.sign(&params)
    }

    /// The same with a host name in place of an identity, as a proxy's has.
    pub fn issue_for_host(&self, host: &str) -> String {
        self.sign(&CertificateParams::new([host.to_owned()]).unwrap())
    }

    fn sign(&self, params: &CertificateParams) -> String {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        params.signed_by(&key, &self.0).unwrap().pem() + &key.serialize_pem()
    }

    /// An HTTP client that trusts this authority alone.
    pub fn client(&self) -> reqwest::ClientBuilder {
        let root = reqwest::Certificate::from_pem(self.pem().as_bytes()).unwrap();
        reqwest::Client::builder().tls_certs_only([root])
    }

    /// Settings for a TLS client that trusts this authority alone, and shows `own` if asked.
    pub fn tls_client(
        &self,
        version: &'static SupportedProtocolVersion,
        own: Option<&str>,
    ) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]);
        let builder = builder.unwrap().with_root_certificates(roots);
        let Some(own) = own.map(str::as_bytes) else { return builder.with_no_client_auth() };
        let chain = vec![CertificateDer::from_pem_slice(own).unwrap()];
        builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(own).unwrap()).unwrap()
    }
}

fn naming(identity: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.subject_alt_names.push(SanType::URI(identity.try_into().unwrap()));
    params
}
