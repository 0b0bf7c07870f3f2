//! Dissects MIKEY messages with Wireshark's `tshark`. It reads a file, and captures nothing.

use std::process::Command;

/// The fields that tshark found in a message, in order.
#[derive(Debug)]
pub struct Dissection(Vec<(String, String)>);

const MIKEY_PORT: &str = "2269";

/// Panics if tshark finds the message malformed, or does not reach a signature at its very end.
pub fn dissect(message: &[u8]) -> Dissection {
    let folder = tempfile::tempdir().unwrap();
    let run = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).current_dir(&folder).output();
        let output = output.unwrap_or_else(|error| panic!("{program} is needed: {error}"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let octets = String::from_iter(message.iter().map(|octet| format!(" {octet:02x}")));
    std::fs::write(folder.path().join("dump"), format!("000000{octets}\n")).unwrap();
    run("text2pcap", &["-u", &format!("{MIKEY_PORT},{MIKEY_PORT}"), "dump", "capture"]);
    // -n turns off the look-up of names for the made-up addresses.
    let report = run("tshark", &["-n", "-r", "capture", "-T", "pdml"]);

    let document = roxmltree::Document::parse(&report).unwrap();
    let fields = document.descendants().filter_map(|node| {
        Some((node.attribute("name")?.into(), node.attribute("show").unwrap_or_default().into()))
    });
    let dissection = Dissection(fields.collect());
    // Wireshark reports each fault in a field of its own, such as `_ws.malformed`.
    assert!(!dissection.0.iter().any(|(name, _)| name.starts_with("_ws.")), "{report}");
    let signature = dissection.values("mikey.sign.data").concat().replace(':', "");
    assert!(!signature.is_empty() && hex::encode(message).ends_with(&signature), "{report}");
    dissection
}

impl Dissection {
    /// Each value of a field such as `mikey.id.data`. `tshark -G fields` lists the names.
    pub fn values(&self, field: &str) -> Vec<&str> {
        self.0.iter().filter(|(name, _)| name == field).map(|(_, value)| value.as_str()).collect()
    }
}
