//! Opens MIKEY messages with wolfSSL, as a receiver that shares no code with the server.
//!
//! It needs `cc` and Debian's `libwolfssl-dev`.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use roxmltree::{Document, Node};

/// Verifies that `sender` signed `message`, and gives the key in it, or the reason for refusal.
///
/// `init` and `keyprov` are the KMS's two responses to the recipient. The sender must be under the
/// same KMS, and that KMS must use the UID's octets as identifier, as the lab KMS does.
pub fn open(message: &[u8], init: &str, keyprov: &str, sender: &str) -> Result<[u8; 16], String> {
    let (init, keyprov) = (Document::parse(init).unwrap(), Document::parse(keyprov).unwrap());
    let certificate = named(init.root(), "KmsCertificate").next().unwrap();
    let mut command = Command::new(&*PROGRAM);
    command.args([&hex::encode(message), sender, text(keyprov.root(), "UserUri")]);
    let fields = ["KmsUri", "UserKeyPeriod", "UserKeyOffset", "PubEncKey", "PubAuthKey"];
    command.args(fields.map(|field| text(certificate, field)));
    for key_set in named(keyprov.root(), "KmsKeySet") {
        command.args([text(key_set, "KeyPeriodNo"), text(key_set, "UserDecryptKey")]);
    }
    let output = command.output().unwrap();
    match output.status.code() {
        Some(0) => Ok(hex::decode(output.stdout).unwrap().try_into().unwrap()),
        Some(1) => Err(String::from_utf8_lossy(&output.stderr).trim().into()),
        _ => panic!("wolfssl-open ended with {}", output.status),
    }
}

/// Built once in each run, beside the test binary.
static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/wolfssl-open.c");
    let program = std::env::current_exe().unwrap().with_file_name("wolfssl-open");
    // Another run may be using the program, so it is replaced in one step.
    let fresh = program.with_extension(std::process::id().to_string());
    let status = Command::new("cc").args([source, "-lwolfssl", "-o"]).arg(&fresh).status();
    assert!(status.expect("cc is needed").success(), "is libwolfssl-dev installed?");
    std::fs::rename(fresh, &program).unwrap();
    program
});

fn named<'a>(within: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    within.descendants().filter(move |node| node.tag_name().name() == name)
}

fn text<'a>(within: Node<'a, 'a>, name: &'static str) -> &'a str {
    named(within, name).next().and_then(|node| node.text()).expect(name).trim()
}
