//! A KMS for labs and tests. It issues keys for any identity, and authenticates nobody.

use std::num::NonZeroU64;

use zeroize::Zeroizing;

use super::certificate::{Certificate, CertificateFields};
use super::derivation::IdentifierForm;
use super::eccsi::SecretScalar;
use super::error::KmsError;
use super::sakke::MasterSecret;
use super::time;
use crate::xml::{DECLARATION, syntax::escape};

/// A KMS's master secrets. Whoever has them can read and forge every message of its users.
pub struct LabKms {
    certificate: Certificate,
    form: IdentifierForm,
    master_secret: MasterSecret,
    authentication_secret: SecretScalar,
}

/// How [`LabKms::save`] spells each form.
const FORM_NAMES: [(IdentifierForm, &str); 3] = [
    (IdentifierForm::Octets, "octets"),
    (IdentifierForm::Base64, "base64"),
    (IdentifierForm::Hex, "hex"),
];

impl LabKms {
    /// Draws new master secrets. A period of zero is taken as one second.
    pub fn new(kms_uri: &str, period_seconds: u64) -> Self {
        let period_seconds = NonZeroU64::new(period_seconds).unwrap_or(NonZeroU64::MIN);
        Self::from_secrets(kms_uri, period_seconds, MasterSecret::random(), SecretScalar::random())
    }

    /// Imitates a KMS that uses UIDs in another form than their octets.
    pub fn with_form(self, form: IdentifierForm) -> Self {
        Self { form, ..self }
    }

    /// The certificate in [`Self::init_response`], without any domains.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The text that [`Self::load`] reads. It includes the master secrets.
    pub fn save(&self) -> Zeroizing<String> {
        let kms = self.certificate.fields();
        let form = FORM_NAMES.iter().find(|(form, _)| *form == self.form);
        join(&[
            "# The master secrets of a lab KMS. They open and forge all its users' messages.",
            &format!("\nkms_uri = {}", kms.kms_uri),
            &format!("\nperiod_seconds = {}", kms.period_seconds),
            &format!("\nidentifier_form = {}", form.map_or("", |(_, name)| name)),
            "\nsakke_secret = ",
            &secret_hex(&*self.master_secret.encode()),
            "\neccsi_secret = ",
            &secret_hex(&*self.authentication_secret.encode()),
            "\n",
        ])
    }

    pub fn load(text: &str) -> Result<Self, KmsError> {
        let form = |name: &str| FORM_NAMES.iter().find(|form| form.1 == name).map(|form| form.0);
        let kms = Self::from_secrets(
            &saved(text, "kms_uri", |uri| Some(uri.to_owned()))?,
            saved(text, "period_seconds", |seconds| seconds.parse().ok())?,
            saved(text, "sakke_secret", |hex| MasterSecret::decode(&*secret_octets::<128>(hex)?))?,
            saved(text, "eccsi_secret", |hex| SecretScalar::decode(&*secret_octets::<32>(hex)?))?,
        );
        Ok(kms.with_form(saved(text, "identifier_form", form)?))
    }

    /// The response to `init`. Its certificate says that the KMS serves `domains`.
    pub fn init_response(&self, now: u64, domains: &[String]) -> String {
        let kms = self.certificate.fields();
        let domain = |domain: &String| format!("<KmsDomain>{}</KmsDomain>", escape(domain));
        let domain_list = match String::from_iter(domains.iter().map(domain)).as_str() {
            "" => String::new(),
            domains => format!("\n        <KmsDomainList>{domains}</KmsDomainList>"),
        };
        let message = format!(
            r#"
    <KmsInit Version="1.0.0">
      <KmsCertificate Version="1.1.0" Role="Root">
        <KmsUri>{kms_uri}</KmsUri>
        <UserIdFormat>2</UserIdFormat>
        <UserKeyPeriod>{period}</UserKeyPeriod>
        <UserKeyOffset>{offset}</UserKeyOffset>
        <PubEncKey>{encryption_key}</PubEncKey>
        <PubAuthKey>{authentication_key}</PubAuthKey>
        <ParameterSet>1</ParameterSet>{domain_list}
      </KmsCertificate>
    </KmsInit>"#,
            kms_uri = escape(&kms.kms_uri),
            period = kms.period_seconds,
            offset = kms.period_offset,
            encryption_key = hex::encode(kms.encryption_key.encode()),
            authentication_key = hex::encode(kms.authentication_key.encode()),
        );
        // The schema requires a user, but this response is the same for all of them.
        self.response("init", &kms.kms_uri, now, &[&message]).to_string()
    }

    /// The response to `keyprov`, with key sets for `periods` periods from the current one on.
    pub fn keyprov_response(&self, user_uri: &str, now: u64, periods: u64) -> Zeroizing<String> {
        let first = self.certificate.period_at(now);
        let periods = first..first.saturating_add(periods);
        let key_sets = Vec::from_iter(periods.map(|period| self.key_set(user_uri, period)));
        let mut message = vec!["\n    <KmsKeyProv Version=\"1.0.0\">"];
        message.extend(key_sets.iter().map(|key_set| key_set.as_str()));
        message.push("\n    </KmsKeyProv>");
        self.response("keyprov", user_uri, now, &message)
    }

    fn from_secrets(
        kms_uri: &str,
        period_seconds: NonZeroU64,
        master_secret: MasterSecret,
        authentication_secret: SecretScalar,
    ) -> Self {
        let certificate = Certificate::new(CertificateFields {
            kms_uri: kms_uri.trim().into(),
            domains: Vec::new(),
            valid_from: None,
            valid_to: None,
            period_seconds,
            period_offset: 0,
            encryption_key: master_secret.public_key(),
            authentication_key: authentication_secret.public_point(),
        });
        Self { certificate, form: IdentifierForm::Octets, master_secret, authentication_secret }
    }

    fn key_set(&self, user_uri: &str, period: u64) -> Zeroizing<String> {
        let uid = self.certificate.uid(user_uri, period);
        let identifier = self.form.identifier(&uid);
        let (signing_key, token) = self.authentication_secret.issue(&identifier);
        let public_fields = format!(
            r#"
      <KmsKeySet Version="1.1.0">
        <KmsUri>{kms_uri}</KmsUri>
        <UserUri>{user_uri}</UserUri>
        <UserID>{uid}</UserID>
        <ValidFrom>{start}</ValidFrom>
        <ValidTo>{end}</ValidTo>
        <KeyPeriodNo>{period}</KeyPeriodNo>"#,
            kms_uri = escape(self.certificate.kms_uri()),
            user_uri = escape(user_uri),
            uid = hex::encode(uid),
            start = time::format(self.certificate.period_start(period)),
            end = time::format(self.certificate.period_end(period)),
        );
        join(&[
            &public_fields,
            &key_element("UserDecryptKey", &*self.master_secret.issue(&identifier).encode()),
            &key_element("UserSigningKeySSK", &*signing_key.encode()),
            &key_element("UserPubTokenPVT", &token.encode()),
            "\n      </KmsKeySet>",
        ])
    }

    fn response(
        &self,
        path: &str,
        user_uri: &str,
        now: u64,
        message: &[&str],
    ) -> Zeroizing<String> {
        let start = format!(
            r#"{DECLARATION}<KmsResponse xmlns="urn:3gpp:ns:mcsecKMSInterface:1.0"
    xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" Version="1.0.0">
  <UserUri>{user_uri}</UserUri>
  <KmsUri>{kms_uri}</KmsUri>
  <Time>{now}</Time>
  <ClientReqUrl>/keymanagement/identity/v1/{path}</ClientReqUrl>
  <KmsMessage>"#,
            user_uri = escape(user_uri),
            kms_uri = escape(self.certificate.kms_uri()),
            now = time::format(now),
        );
        join(&[&start, &join(message), "\n  </KmsMessage>\n</KmsResponse>\n"])
    }
}

/// The value of the line `field = value`.
fn saved<Value>(
    text: &str,
    field: &'static str,
    read: impl Fn(&str) -> Option<Value>,
) -> Result<Value, KmsError> {
    let mut lines = text.lines().filter_map(|line| line.split_once('='));
    let (_, value) =
        lines.find(|(name, _)| name.trim() == field).ok_or(KmsError::Missing(field))?;
    read(value.trim()).ok_or(KmsError::Invalid { field, problem: "is not as a lab KMS saves it" })
}

fn key_element(name: &str, key: &[u8]) -> Zeroizing<String> {
    join(&["\n        <", name, " xsi:type=\"KeyContentType\">", &secret_hex(key), "</", name, ">"])
}

/// Allocates once. A string that grows would leave copies of its secrets behind.
fn join(parts: &[&str]) -> Zeroizing<String> {
    Zeroizing::new(parts.concat())
}

fn secret_hex(octets: &[u8]) -> Zeroizing<String> {
    Zeroizing::new(hex::encode(octets))
}

fn secret_octets<const LENGTH: usize>(digits: &str) -> Option<Zeroizing<[u8; LENGTH]>> {
    let mut octets = Zeroizing::new([0; LENGTH]);
    hex::decode_to_slice(digits, &mut *octets).ok().map(|()| octets)
}
