//! Our messages, as programs that others wrote read them.

#![allow(clippy::duplicate_mod, reason = "the benchmarks include these helpers by another path")]

#[path = "../../tests/it/support/tshark.rs"]
mod tshark;
#[path = "../../tests/it/support/wolfssl.rs"]
mod wolfssl;

use super::derivation::IdentifierForm;
use super::tests::{ALICE, GMS, KMS_URI, Lab, NOW, group_key, message};
use super::{Dialect, GroupKey, Purpose, derivation, sakke};

fn open_with_wolfssl(lab: &Lab, message: &[u8]) -> Result<[u8; 16], String> {
    let keyprov = lab.kms.keyprov_response(ALICE, NOW, 2);
    wolfssl::open(message, &lab.kms.init_response(NOW, &[]), &keyprov, GMS)
}

#[test]
#[ignore = "needs libwolfssl-dev; use tests/run"]
fn wolfssl_opens_each_dialect() {
    let lab = Lab::new(IdentifierForm::Octets, NOW);
    for dialect in Dialect::ALL {
        let key = group_key(Purpose::Gmk);
        let message = message(&lab.gms, &lab.alice, &key, dialect);
        assert_eq!(open_with_wolfssl(&lab, &message), Ok(*key.secret.expose()));
    }
}

#[test]
#[ignore = "needs libwolfssl-dev; use tests/run"]
fn wolfssl_opens_a_message_whose_power_of_g_starts_with_a_zero_octet() {
    let lab = Lab::new(IdentifierForm::Octets, NOW);
    let secret = sakke::secret_with_short_power_of_g(lab.alice.uid());
    let key = GroupKey { secret, ..group_key(Purpose::Gmk) };
    let message = message(&lab.gms, &lab.alice, &key, Dialect::default());
    assert_eq!(open_with_wolfssl(&lab, &message), Ok(*key.secret.expose()));
}

/// Shows that the tests above can fail.
#[test]
#[ignore = "needs libwolfssl-dev; use tests/run"]
fn wolfssl_refuses_a_changed_message_and_one_under_other_keys() {
    let [lab, other] = [(); 2].map(|()| Lab::new(IdentifierForm::Octets, NOW));
    let to = |recipient| message(&lab.gms, recipient, &group_key(Purpose::Gmk), Dialect::default());
    let (mut changed, octet_in_rand) = (to(&lab.alice), 25);
    changed[octet_in_rand] ^= 1;
    assert_eq!(open_with_wolfssl(&lab, &changed).unwrap_err(), "the signature is wrong");
    assert_eq!(open_with_wolfssl(&lab, &to(&other.alice)).unwrap_err(), "wc_DeriveSakkeSSV failed");
}

#[test]
#[ignore = "needs tshark; use tests/run"]
fn tshark_finds_each_field() {
    let (lab, key) = (Lab::new(IdentifierForm::Octets, NOW), group_key(Purpose::Gmk));
    let found = tshark::dissect(&message(&lab.gms, &lab.alice, &key, Dialect::default()));
    let guk_id = derivation::xor_user_salt(key.id, &key.secret, ALICE);
    assert_eq!(found.values("mikey.type"), ["26"]);
    assert_eq!(found.values("mikey.csb_id"), [format!("0x{guk_id}")]);
    assert!(found.values("mikey.t.ntp")[0].starts_with("Jan 15, 2027 00:00:00"), "{found:?}");
    assert_eq!(found.values("mikey.rand.data")[0].replace(':', ""), hex::encode(key.rand));
    assert_eq!(found.values("mikey.id.role"), ["1", "2", "6", "7"]);
    assert_eq!(found.values("mikey.id.data"), [GMS, ALICE, KMS_URI, KMS_URI]);
    assert_eq!(found.values("mikey.sakke.idscheme"), ["2"]);
    assert_eq!(found.values("mikey.sakke.len"), ["273"]);
    assert_eq!(found.values("mikey.ext.type"), ["7"]);
    assert_eq!(found.values("mikey.sign.type"), ["2"]);
    assert_eq!(found.values("mikey.sign.len"), ["129"]);
}

#[test]
#[ignore = "needs tshark; use tests/run"]
#[should_panic(expected = "_ws.malformed")]
fn tshark_refuses_a_message_that_is_cut_short() {
    let (lab, key) = (Lab::new(IdentifierForm::Octets, NOW), group_key(Purpose::Gmk));
    tshark::dissect(&message(&lab.gms, &lab.alice, &key, Dialect::default())[..300]);
}
