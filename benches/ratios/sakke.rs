//! How fast a key is encrypted to members, beside wolfSSL. Each side runs on one core, and is
//! timed by the processor time that it used.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;

use crate::mikey::{
    Credentials, Dialect, Encapsulated, GroupKey, KeyId, LabKms, Outgoing, Purpose, Secret,
    read_key_sets,
};
use crate::wrk::setting;
use crate::{heading, verdict};

const TARGET: f64 = 5.0;
const NOW: u64 = 1_800_000_000;

// Each of these takes about a second.
const OUR_MEMBERS: usize = 500;
const WOLFSSL_MEMBERS: usize = 50;
const SIGNATURES: usize = 10_000;

pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    let rival = folder.path().join("wolfssl-encapsulate");
    build_rival(&rival);

    let kms = LabKms::new("kms.police.example", 30 * 86_400);
    let keyprov = kms.keyprov_response("sip:gms@police.example", NOW, 1);
    let keys = read_key_sets(keyprov.as_bytes()).unwrap().remove(0);
    let gms = Credentials::new(kms.certificate().clone(), keys).unwrap();
    let members = Vec::from_iter((0..OUR_MEMBERS).map(|n| format!("sip:unit-{n}@police.example")));

    let (mut ours, mut theirs, mut signatures) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..setting("BENCH_ROUNDS", 5) {
        let (id, secret) = (KeyId::random(Purpose::Gmk), Secret::random());
        let key = GroupKey { id, secret, rand: [0; 16], activation: NOW, expiry: 0 };
        let encapsulate = |member: &String| {
            gms.certificate().encapsulate(gms.form(), member, gms.period(), &key.secret)
        };
        let start = thread_seconds();
        let our_results = Vec::from_iter(members.iter().map(encapsulate));
        ours.push(OUR_MEMBERS as f64 / (thread_seconds() - start));

        let (their_results, rate) =
            run_rival(&rival, &kms, &members[..WOLFSSL_MEMBERS], &key.secret);
        assert_eq!(their_results, our_results[..WOLFSSL_MEMBERS], "both must do the same work");
        theirs.push(rate);

        signatures.push(signing_rate(&gms, &key, &members[0], &our_results[0]));
    }

    let [ours, theirs, signatures] = [ours, theirs, signatures].map(median);
    let (ratio, columns) = (ours / theirs, ["Case", "gms", "wolfSSL", "Ratio (target)"]);
    let verdict = verdict(ratio >= TARGET);
    heading("MIKEY-SAKKE, per second on one core", &columns);
    println!("| Encapsulations | {ours:.0} | {theirs:.0} | {ratio:.2} ({TARGET}: {verdict}) |");
    println!("| Messages built and signed | {signatures:.0} | | |");
}

fn build_rival(program: &Path) {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/wolfssl-encapsulate.c");
    let status = Command::new("cc").args(["-O2", source, "-lwolfssl", "-o"]).arg(program).status();
    assert!(status.unwrap().success(), "is libwolfssl-dev installed?");
}

/// What wolfSSL made for each member, and how many it makes in a second.
fn run_rival(
    program: &Path,
    kms: &LabKms,
    members: &[String],
    secret: &Secret,
) -> (Vec<Encapsulated>, f64) {
    let (init, certificate) = (kms.init_response(NOW, &[]), kms.certificate());
    let init = roxmltree::Document::parse(&init).unwrap();
    let z = init.descendants().find(|node| node.tag_name().name() == "PubEncKey").unwrap();
    let uid = |member: &String| hex::encode(certificate.uid(member, certificate.period_at(NOW)));

    let mut command = Command::new(program);
    command.args([z.text().unwrap(), &hex::encode(secret.expose())]).args(members.iter().map(uid));
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let output = String::from_utf8(output.stdout).unwrap();
    let mut lines = output.lines();
    let seconds: f64 = lines.next_back().unwrap().parse().unwrap();
    let result = |line| Encapsulated::from_bytes(hex::decode(line).unwrap().try_into().unwrap());
    (lines.map(result).collect(), members.len() as f64 / seconds)
}

fn signing_rate(
    gms: &Credentials,
    key: &GroupKey,
    member: &str,
    encapsulated: &Encapsulated,
) -> f64 {
    let message = Outgoing {
        key,
        group: "sip:patrol@police.example",
        recipient: member,
        recipient_kms: gms.certificate().kms_uri(),
        encapsulated,
        dialect: Dialect::default(),
        now: NOW,
    };
    let start = thread_seconds();
    for _ in 0..SIGNATURES {
        black_box(message.sign(gms).unwrap());
    }
    SIGNATURES as f64 / (thread_seconds() - start)
}

/// The processor time that this thread has used, in user and kernel mode.
fn thread_seconds() -> f64 {
    let status = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    // The name in brackets is field 2. Fields 14 and 15 count hundredths of a second (proc(5)).
    let from_field_3 = status.rsplit_once(')').unwrap().1.split_whitespace();
    from_field_3.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}
