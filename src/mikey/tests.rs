//! Whole messages and KMS responses. Each scheme's own file has the RFC's vectors.

use std::sync::LazyLock;

use base64::Engine;

use super::credentials::KeySet;
use super::derivation::IdentifierForm;
use super::error::MessageError;
use super::incoming::Opened;
use super::parameters::Parameters;
use super::*;

pub const NOW: u64 = 1_800_000_000;
pub const KMS_URI: &str = "kms.police.example";
pub const GMS: &str = "sip:gms@police.example";
pub const ALICE: &str = "sip:alice@police.example";
const GROUP: &str = "sip:patrol@police.example";
const DAY: u64 = 86_400;

/// A KMS and two of its users.
pub struct Lab {
    pub kms: LabKms,
    pub gms: Credentials,
    pub alice: Credentials,
}

static LAB: LazyLock<Lab> = LazyLock::new(|| Lab::new(IdentifierForm::Octets, NOW));

impl Lab {
    pub fn new(form: IdentifierForm, now: u64) -> Self {
        let kms = LabKms::new(KMS_URI, DAY).with_form(form);
        let [gms, alice] = [GMS, ALICE].map(|uri| credentials(&kms, uri, now));
        Self { kms, gms, alice }
    }

    fn open(&self, message: &[u8]) -> Result<Opened, MessageError> {
        Message::parse(message)?.open(&self.alice, GMS, self.gms.certificate())
    }
}

pub fn group_key(purpose: Purpose) -> GroupKey {
    let (id, secret) = (KeyId::random(purpose), Secret::random());
    GroupKey { id, secret, rand: rand::random(), activation: NOW, expiry: NOW + 30 * DAY }
}

/// A message that is signed at the start of the sender's period.
pub fn message(from: &Credentials, to: &Credentials, key: &GroupKey, dialect: Dialect) -> Vec<u8> {
    let outgoing = Outgoing {
        key,
        group: GROUP,
        recipient: to.uri(),
        recipient_kms: to.certificate().kms_uri(),
        encapsulated: &to.certificate().encapsulate(to.form(), to.uri(), to.period(), &key.secret),
        dialect,
        now: from.valid_from(),
    };
    outgoing.sign(from).unwrap()
}

fn credentials(kms: &LabKms, uri: &str, now: u64) -> Credentials {
    let mut keys = read_key_sets(kms.keyprov_response(uri, now, 1).as_bytes()).unwrap();
    Credentials::new(kms.certificate().clone(), keys.remove(0)).unwrap()
}

mod messages {
    use super::*;

    /// A message from the GMS to Alice, in pieces that a test can change before it is signed again.
    struct Pieces {
        header: Vec<u8>,
        /// Each payload's type, and what follows its "next payload" octet.
        payloads: Vec<(u8, Vec<u8>)>,
    }

    // Places in `Pieces::payloads`.
    const RAND: usize = 1;
    const SENDER: usize = 2;
    const RECIPIENT: usize = 3;
    const SAKKE: usize = 6;
    const EXTENSION: usize = 7;

    impl Pieces {
        fn new(key: &GroupKey) -> Self {
            let octets = message(&LAB.gms, &LAB.alice, key, Dialect::Streamwide);
            let mut reader = wire::Reader(&octets);
            let header = reader.take(10).unwrap().to_vec();
            let identities = [GMS, ALICE, KMS_URI, KMS_URI].map(|uri| 4 + uri.len());
            let mut next = header[2];
            let lengths = [&[9, 17], &identities[..], &[277, 77 + GROUP.len()]].concat();
            let payloads = Vec::from_iter(lengths.into_iter().map(|length| {
                let this = std::mem::replace(&mut next, reader.u8().unwrap());
                (this, reader.take(length).unwrap().to_vec())
            }));
            assert_eq!((next, reader.u16(), reader.0.len()), (4, Ok(0x2081), 129));
            Self { header, payloads }
        }

        fn open(mut self) -> Result<Opened, MessageError> {
            self.header[2] = self.payloads[0].0;
            let mut octets = self.header;
            for (place, (_, body)) in self.payloads.iter().enumerate() {
                octets.push(self.payloads.get(place + 1).map_or(4, |next| next.0));
                octets.extend(body);
            }
            octets.extend([0x20, 0x81]);
            octets.extend(LAB.gms.sign(&octets));
            LAB.open(&octets)
        }
    }

    fn assert_same(opened: &GroupKey, sent: &GroupKey) {
        let public = |key: &GroupKey| (key.id, key.rand, key.activation, key.expiry);
        assert_eq!(public(opened), public(sent));
        assert!(opened.secret == sent.secret);
    }

    #[test]
    fn each_dialect_carries_each_kind_of_key() {
        for (purpose, key_type) in [(Purpose::Gmk, 0), (Purpose::Mkfc, 4)] {
            for dialect in Dialect::ALL {
                let key = group_key(purpose);
                let opened = LAB.open(&message(&LAB.gms, &LAB.alice, &key, dialect)).unwrap();
                assert_same(&opened.key, &key);
                assert_eq!(opened.key.id.purpose(), Some(purpose));
                let Parameters { groups, status, .. } = opened.parameters.clone().unwrap();
                assert_eq!((groups, status), (vec![GROUP.to_owned()], 1));
                let found = opened.parameters.map(|found| (found.dialect, found.key_type));
                assert_eq!(found, Some((dialect, key_type)));
            }
        }
    }

    #[test]
    fn a_key_crosses_to_a_kms_with_another_identifier_form() {
        for form in IdentifierForm::ALL {
            let (other, key) = (Lab::new(form, NOW), group_key(Purpose::Gmk));
            assert_eq!(other.gms.form(), form);
            for (from, to) in [(&LAB.gms, &other.alice), (&other.gms, &LAB.alice)] {
                let parsed = Message::parse(&message(from, to, &key, Dialect::default())).unwrap();
                assert_same(&parsed.open(to, GMS, from.certificate()).unwrap().key, &key);
                let under_wrong_kms = parsed.open(to, GMS, to.certificate());
                assert_eq!(under_wrong_kms.err(), Some(MessageError::BadSignature));
            }
        }
    }

    #[test]
    fn a_message_names_its_parties_and_its_time_after_2036() {
        let midnight_in_2039 = 25_500 * DAY;
        let (lab, key) =
            (Lab::new(IdentifierForm::Octets, midnight_in_2039), group_key(Purpose::Gmk));
        let octets = message(&lab.gms, &lab.alice, &key, Dialect::default());
        let parsed = Message::parse(&octets).unwrap();
        assert_eq!(parsed.timestamp(), midnight_in_2039);
        assert_eq!([parsed.sender(), parsed.recipient()], [Some(GMS), Some(ALICE)]);
        assert_eq!([parsed.sender_kms(), parsed.recipient_kms()], [Some(KMS_URI); 2]);
        assert_same(&lab.open(&octets).unwrap().key, &key);
    }

    #[test]
    fn a_changed_shortened_or_extended_message_is_refused() {
        let octets = message(&LAB.gms, &LAB.alice, &group_key(Purpose::Gmk), Dialect::default());
        for position in 0..octets.len() {
            assert!(Message::parse(&octets[..position]).is_err(), "cut at {position}");
        }
        // Every field of more than two octets is hit, in a third of the time.
        for position in (0..octets.len()).step_by(3) {
            let mut changed = octets.clone();
            changed[position] ^= 1;
            assert!(LAB.open(&changed).is_err(), "changed at {position}");
        }
        let extended = [&octets[..], &[0]].concat();
        assert_eq!(LAB.open(&extended).err(), Some(MessageError::TrailingOctets));
    }

    #[test]
    fn only_the_named_parties_and_period_will_do() {
        let octets = message(&LAB.gms, &LAB.alice, &group_key(Purpose::Gmk), Dialect::default());
        let parsed = Message::parse(&octets).unwrap();
        let fault = |recipient, sender| parsed.open(recipient, sender, LAB.gms.certificate()).err();
        assert_eq!(fault(&LAB.gms, GMS), Some(MessageError::WrongRecipient(GMS.into())));
        assert_eq!(fault(&LAB.alice, ALICE), Some(MessageError::WrongSender(ALICE.into())));
        let (tomorrow, today) = (credentials(&LAB.kms, ALICE, NOW + DAY), LAB.alice.period());
        let wrong_period = MessageError::WrongPeriod { message: today, keys: today + 1 };
        assert_eq!(fault(&tomorrow, GMS), Some(wrong_period));
        let namesake = credentials(&LabKms::new(KMS_URI, DAY), ALICE, NOW);
        assert_eq!(fault(&namesake, GMS), Some(MessageError::BadEncapsulation));
    }

    #[test]
    fn a_message_that_nobody_could_read_is_not_signed() {
        let (key, long) = (group_key(Purpose::Gmk), "x".repeat(65_536));
        let good = Outgoing {
            key: &key,
            group: GROUP,
            recipient: ALICE,
            recipient_kms: KMS_URI,
            encapsulated: &Encapsulated::from_bytes([0; 273]),
            dialect: Dialect::default(),
            now: NOW,
        };
        let fault = |outgoing: Outgoing<'_>| outgoing.sign(&LAB.gms).unwrap_err();
        assert_eq!(fault(Outgoing { group: &long, ..good }), MessageError::TooLarge("group ID"));
        assert_eq!(fault(Outgoing { recipient: &long, ..good }), MessageError::TooLarge("URI"));
        assert!(matches!(
            fault(Outgoing { now: NOW + DAY, ..good }),
            MessageError::WrongPeriod { .. }
        ));
        let key = &GroupKey { expiry: 1 << 40, ..key.clone() };
        assert_eq!(fault(Outgoing { key, ..good }), MessageError::TooLarge("expiry time"));
    }

    #[test]
    fn the_layouts_of_other_senders_are_read() {
        let key = group_key(Purpose::Gmk);
        let srtp_map = [&[2, 0][..], &[0; 18]].concat();
        let generic_map = [&[1, 2, 4, 0, 1, 0, 0, 0, 8][..], &[7; 8]].concat();
        for map in [srtp_map, generic_map] {
            let mut pieces = Pieces::new(&key);
            pieces.header.splice(8.., map);
            pieces.payloads[SENDER].1 = [&[8, 1, 0, 32], &LAB.gms.uid()[..]].concat();
            pieces.payloads[RECIPIENT].1 = [&[9, 1, 0, 32], &LAB.alice.uid()[..]].concat();
            pieces.payloads.swap(SAKKE, EXTENSION);
            let security_policy = (10, vec![0, 0, 0, 3, 0, 1, 6]);
            pieces.payloads.insert(SAKKE, security_policy);
            let senders_own_copy = (26, [&[1, 2, 1, 17][..], &[0; 273]].concat());
            let unknown_extension = (21, vec![0, 0, 1, 0]);
            pieces.payloads.extend([senders_own_copy, unknown_extension]);
            assert_same(&pieces.open().unwrap().key, &key);
        }
    }

    #[test]
    fn a_key_may_come_without_parameters_that_we_can_read() {
        let key = group_key(Purpose::Gmk);
        let (mut absent, mut unknown) = (Pieces::new(&key), Pieces::new(&key));
        absent.payloads.remove(EXTENSION);
        unknown.payloads[EXTENSION].1 = vec![7, 0, 2, 1, 0];
        for opened in [absent.open().unwrap(), unknown.open().unwrap()] {
            assert_same(&opened.key, &GroupKey { activation: 0, expiry: 0, ..key.clone() });
            assert_eq!(opened.parameters, None);
        }
    }

    #[test]
    fn a_good_signature_does_not_excuse_bad_contents() {
        let fault = |change: fn(&mut Vec<(u8, Vec<u8>)>)| {
            let mut pieces = Pieces::new(&group_key(Purpose::Gmk));
            change(&mut pieces.payloads);
            pieces.open().err().unwrap()
        };
        assert_eq!(fault(|all| all[SAKKE].1[270] ^= 1), MessageError::BadEncapsulation);
        assert_eq!(fault(|all| all[EXTENSION].1[5] ^= 1), MessageError::UndecryptableParameters);
        assert_eq!(fault(|all| _ = all.remove(RAND)), MessageError::MissingPayload("RAND"));
        assert_eq!(
            fault(|all| all.push(all[SENDER].clone())),
            MessageError::RepeatedPayload("IDRi")
        );
        let unsupported = MessageError::Unsupported { field: "SAKKE ID scheme", value: 1 };
        assert_eq!(fault(|all| all[SAKKE].1[1] = 1), unsupported);
    }
}

mod kms_material {
    use super::*;

    fn init() -> String {
        LAB.kms.init_response(NOW, &[])
    }

    fn keyprov() -> String {
        LAB.kms.keyprov_response(GMS, NOW, 1).to_string()
    }

    fn load(init: &str, keyprov: &str) -> Result<Credentials, KmsError> {
        let certificate = read_certificates(init.as_bytes())?.remove(0);
        Credentials::new(certificate, read_key_sets(keyprov.as_bytes())?.remove(0))
    }

    /// Where the content of the last element with this name lies.
    fn content(xml: &str, name: &str) -> std::ops::Range<usize> {
        let tag = xml.rfind(&format!("<{name}")).unwrap();
        tag + xml[tag..].find('>').unwrap() + 1..xml.rfind(&format!("</{name}>")).unwrap()
    }

    fn get<'a>(xml: &'a str, name: &str) -> &'a str {
        &xml[content(xml, name)]
    }

    fn set(xml: &str, name: &str, text: &str) -> String {
        let mut changed = xml.to_owned();
        changed.replace_range(content(xml, name), text);
        changed
    }

    fn append(xml: &str, parent: &str, child: &str) -> String {
        set(xml, parent, &format!("{}{child}", get(xml, parent)))
    }

    const REVOKED: &str = "<Revoked>true</Revoked>";

    #[test]
    fn a_saved_lab_kms_issues_keys_under_the_same_certificate() {
        let kms = LabKms::new("https://kms.example/?a=1&b=2", DAY).with_form(IdentifierForm::Hex);
        let loaded = LabKms::load(&kms.save()).unwrap();
        let init = kms.init_response(NOW, &[]);
        assert_eq!(read_certificates(init.as_bytes()).unwrap(), [loaded.certificate().clone()]);
        let credentials = load(&init, &loaded.keyprov_response(GMS, NOW, 1)).unwrap();
        assert_eq!(credentials.form(), IdentifierForm::Hex);
        let damaged = LabKms::load(&kms.save().replace("sakke_secret = ", "sakke_secret = 0"));
        assert!(matches!(damaged, Err(KmsError::Invalid { field: "sakke_secret", .. })));
    }

    #[test]
    fn key_sets_follow_one_another_without_a_gap() {
        let sets = read_key_sets(LAB.kms.keyprov_response(GMS, NOW, 2).as_bytes()).unwrap();
        let midnight = NOW - NOW % DAY;
        let times = Vec::from_iter(sets.iter().map(|set| (set.valid_from, set.valid_to)));
        let day = |n: u64| (Some(midnight + n * DAY), Some(midnight + (n + 1) * DAY));
        assert_eq!(times, [day(0), day(1)]);
        let days_from_1900 = 25_567 + NOW / DAY;
        assert_eq!([sets[0].period(), sets[1].period()], [days_from_1900, days_from_1900 + 1]);
        assert_eq!((sets[0].user_uri(), &*sets[0].kms_uri), (GMS, KMS_URI));
    }

    #[test]
    fn an_offset_moves_the_periods() {
        let init = set(&init(), "UserKeyOffset", "100");
        let certificate = read_certificates(init.as_bytes()).unwrap().remove(0);
        let (period, end) = (LAB.gms.period(), LAB.gms.valid_until() + 100);
        assert_eq!(certificate.period_end(period), end);
        assert_eq!([end - 1, end].map(|time| certificate.period_at(time)), [period, period + 1]);
    }

    #[test]
    fn the_narrowest_times_limit_the_credentials() {
        let (from, to) = (time::format(NOW - 10), time::format(NOW + 10));
        let times = format!("<ValidFrom>{from}</ValidFrom><ValidTo>{to}</ValidTo>");
        let credentials = load(&append(&init(), "KmsCertificate", &times), &keyprov()).unwrap();
        assert_eq!((credentials.valid_from(), credentials.valid_until()), (NOW - 10, NOW + 10));
        let check = |now| credentials.certificate().check_valid_at(now);
        assert_eq!(check(NOW - 11), Err(KmsError::NotYetValid(NOW - 10)));
        assert_eq!((check(NOW - 10), check(NOW + 9)), (Ok(()), Ok(())));
        assert!(check(NOW + 10).unwrap_err().to_string().ends_with(&format!("ValidTo is {to}")));
        assert_eq!(
            load(&init(), &set(&keyprov(), "ValidTo", &to)).unwrap().valid_until(),
            NOW + 10
        );
    }

    #[test]
    fn the_spellings_of_other_kmss_are_read() {
        let uid = base64::engine::general_purpose::STANDARD.encode(LAB.gms.uid());
        let keyprov = set(&keyprov(), "UserID", &uid).replace(" xsi:type=\"KeyContentType\"", "");
        let long_key = format!("\n 000{}\n", get(&keyprov, "UserSigningKeySSK").to_uppercase());
        let keyprov = set(&keyprov, "UserSigningKeySSK", &long_key).replace("Z</", "</");
        let signed = |xml: &str| {
            let response = xml.strip_prefix(crate::xml::DECLARATION).unwrap();
            let namespace = "urn:3gpp:ns:mcsecKMSInterface:1.0";
            format!("<k:SignedKmsResponse xmlns:k='{namespace}'>{response}</k:SignedKmsResponse>")
        };
        let init = init();
        let certificate =
            format!("<SignedKmsCertificate>{}</SignedKmsCertificate>", get(&init, "KmsInit"));
        load(&signed(&set(&init, "KmsInit", &certificate)), &signed(&keyprov)).unwrap();
    }

    #[test]
    fn a_cache_gives_the_own_certificate_first_and_no_revoked_one() {
        let own = init();
        let fire =
            LabKms::new("kms.fire.example", DAY).init_response(NOW, &["fire.example".into()]);
        let revoked = |xml: &str| append(xml, "KmsCertificate", REVOKED);
        let read = |responses: &[&str]| {
            let all = String::from_iter(responses.iter().map(|xml| get(xml, "KmsInit")));
            let cache = set(&own, "KmsMessage", &format!("<KmsCertCache>{all}</KmsCertCache>"));
            read_certificates(cache.as_bytes())
        };
        let found = read(&[&revoked(&fire), &fire, &own]).unwrap();
        assert_eq!(
            Vec::from_iter(found.iter().map(Certificate::kms_uri)),
            [KMS_URI, "kms.fire.example"]
        );
        assert_eq!(found[1].domains(), ["fire.example"]);
        assert_eq!(read(&[&fire, &revoked(&own)]), Err(KmsError::Revoked("KmsCertificate")));
        assert_eq!(
            read(&[&set(&fire, "PubAuthKey", "x")]).unwrap_err().to_string(),
            "in the KmsCertificate of kms.fire.example: PubAuthKey is not hex"
        );
    }

    #[test]
    fn a_revoked_key_set_is_left_out() {
        let both = append(&LAB.kms.keyprov_response(GMS, NOW, 2), "KmsKeySet", REVOKED);
        let sets = read_key_sets(both.as_bytes()).unwrap();
        assert_eq!(Vec::from_iter(sets.iter().map(KeySet::period)), [LAB.gms.period()]);
    }

    #[test]
    fn a_refusal_starts_with_the_field_at_fault_and_quotes_no_key() {
        let (init, keyprov) = (init(), keyprov());
        let check = |init: &str, changed: &str, start: &str| {
            let message = load(init, changed).err().unwrap().to_string();
            assert!(message.starts_with(start), "{message:?} should start with {start:?}");
            for secret in ["UserSigningKeySSK", "UserDecryptKey"] {
                assert!(!message.contains(&get(&keyprov, secret)[2..10]), "{message}");
            }
        };
        let off_the_curve = |octets: usize| format!("04{}", "01".repeat(octets - 1));
        for (field, value) in [
            ("KmsUri", ""),
            ("KmsUri", "kms.fire.example"),
            ("UserIdFormat", "1"),
            ("ParameterSet", "2"),
            ("UserKeyPeriod", "0"),
            ("UserKeyOffset", "-1"),
            ("PubEncKey", &off_the_curve(257)),
            ("PubAuthKey", &off_the_curve(65)),
        ] {
            check(&set(&init, field, value), &keyprov, field);
        }
        let alices = LAB.kms.keyprov_response(ALICE, NOW, 1);
        for (field, value) in [
            ("UserID", "abcd"),
            ("UserID", get(&alices, "UserID")),
            ("KeyPeriodNo", "soon"),
            ("ValidTo", "never"),
            ("UserSigningKeySSK", ""),
            ("UserSigningKeySSK", &format!("{}g", get(&keyprov, "UserSigningKeySSK"))),
            ("UserSigningKeySSK", get(&alices, "UserSigningKeySSK")),
            ("UserPubTokenPVT", &off_the_curve(65)),
            ("UserDecryptKey", &off_the_curve(257)),
            ("UserDecryptKey", get(&alices, "UserDecryptKey")),
        ] {
            check(&init, &set(&keyprov, field, value), field);
        }
        let wrapped = "<EncryptedKey xmlns='http://www.w3.org/2001/04/xmlenc#'/>";
        let error = "<KmsError><ErrorCode>403</ErrorCode><ErrorMsg>Who?</ErrorMsg></KmsError>";
        for (changed, start) in [
            (
                set(&keyprov, "UserDecryptKey", wrapped),
                "UserDecryptKey is encrypted under a transport",
            ),
            (append(&keyprov, "KmsResponse", error), "the KMS answered with KmsError 403: Who?"),
            (append(&keyprov, "KmsKeySet", REVOKED), "Revoked is true"),
            (keyprov.replace("KeyPeriodNo", "Other"), "KeyPeriodNo is missing"),
            (keyprov.replace("\"KeyContentType\">", "\"KeyContentType\"><"), "line "),
            (init.clone(), "KmsKeyProv is missing"),
        ] {
            check(&init, &changed, start);
        }
        check(&append(&init, "KmsCertificate", REVOKED), &keyprov, "Revoked is true");
    }
}
