//! No MIKEY message or KMS response causes a panic, and no changed message opens.
//!
//! Random octets seldom get far into either, so each input is also used to edit good ones.
#![no_main]

use std::sync::LazyLock;

use gms_fuzz::mikey::{
    Credentials, Dialect, GroupKey, KeyId, LabKms, Message, Outgoing, Purpose, Secret,
    read_certificates, read_key_sets,
};

const NOW: u64 = 1_800_000_000;
const USER: &str = "sip:gms@police.example";

/// A KMS's responses to one user, and a message from that user to itself.
struct Originals {
    init: String,
    keyprov: String,
    credentials: Credentials,
    message: Vec<u8>,
}

static ORIGINALS: LazyLock<Originals> = LazyLock::new(|| {
    let kms = LabKms::new("kms.police.example", 86_400);
    let init = kms.init_response(NOW, &["police.example".into()]);
    let keyprov = kms.keyprov_response(USER, NOW, 1).to_string();
    let (certificate, keys) = (kms.certificate(), read_key_sets(keyprov.as_bytes()).unwrap());
    let credentials = Credentials::new(certificate.clone(), keys[0].clone()).unwrap();
    let (id, secret) = (KeyId::random(Purpose::Gmk), Secret::random());
    let encapsulated =
        certificate.encapsulate(credentials.form(), USER, credentials.period(), &secret);
    let outgoing = Outgoing {
        key: &GroupKey { id, secret, rand: [0; 16], activation: NOW, expiry: 0 },
        group: "sip:patrol@police.example",
        recipient: USER,
        recipient_kms: certificate.kms_uri(),
        encapsulated: &encapsulated,
        dialect: Dialect::default(),
        now: NOW,
    };
    let message = outgoing.sign(&credentials).unwrap();
    Originals { init, keyprov, credentials, message }
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Originals { init, keyprov, message, .. } = &*ORIGINALS;
    match input {
        [0, edit @ ..] => check_message(&edited(message, edit)),
        [1, edit @ ..] => check_response(&edited(init.as_bytes(), edit)),
        [2, edit @ ..] => check_response(&edited(keyprov.as_bytes(), edit)),
        [3, whole @ ..] => check_response(whole),
        [_, whole @ ..] => check_message(whole),
        [] => {}
    }
});

/// An edit is a position in two octets, how many octets to remove there, and what to put in.
fn edited(original: &[u8], edit: &[u8]) -> Vec<u8> {
    let [high, low, removed, inserted @ ..] = edit else { return Vec::new() };
    let (before, rest) =
        original.split_at(usize::from(u16::from_be_bytes([*high, *low])) % original.len());
    [before, inserted, rest.get(usize::from(*removed)..).unwrap_or_default()].concat()
}

fn check_message(octets: &[u8]) {
    let Originals { credentials, message, .. } = &*ORIGINALS;
    if octets != message
        && let Ok(changed) = Message::parse(octets)
    {
        assert!(changed.open(credentials, USER, credentials.certificate()).is_err());
    }
}

fn check_response(xml: &[u8]) {
    for certificate in read_certificates(xml).unwrap_or_default() {
        certificate.uid(USER, certificate.period_at(NOW));
        assert!(certificate.period_end(certificate.period_at(NOW)) > NOW);
        _ = certificate.check_valid_at(NOW).map_err(|fault| fault.to_string());
    }
    _ = read_key_sets(xml).map_err(|fault| fault.to_string());
}
