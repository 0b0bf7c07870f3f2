//! `gms check`: what it prints. `validation.rs` holds it to the server's verdicts.

use crate::support::fixtures::*;
use crate::support::{Backend, Site};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[tokio::test]
async fn every_fault_is_shown_with_its_place_and_text() {
    let site = Site::new(Backend::Sqlite, "").await;
    let settings = "\t<gi:protect-meda/>\n<gi:owner>北</gi:owner><gi:owner/>\n";
    site.write("a.xml", group_with("north", &["a", "a"], settings).replace('\n', "\r\n"));
    site.write("b.xml", group("north", &[]));
    site.write("c.xml", "<group>\n  <a b></group>");
    let output = site.fail(&["check", "a.xml", "b.xml", "c.xml", "d.xml"]);
    assert_eq!(
        output,
        r#"a.xml:5:3: error: Duplicate entry: sip:a@police.example is in the list already
     5 |   <entry uri="sip:a@police.example"/>
       |   ^
a.xml:8:2: error: <gi:protect-meda> is not an element of urn:3gpp:ns:mcpttGroupInfo:1.0; the nearest name is <protect-media>
     8 |  <gi:protect-meda/>
       |  ^
a.xml:9:23: error: <gi:owner> may appear only once in <list-service>
     9 | <gi:owner>北</gi:owner><gi:owner/>
       |                        ^
b.xml:2:1: warning: a.xml has the same group ID; only one can be stored
     2 | <list-service uri="sip:north@police.example">
       | ^
c.xml:2:6: error: expected name="value", with straight quotes
     2 |   <a b></group>
       |      ^
d.xml: error: No such file or directory (os error 2)
4 files: 5 errors, 1 warning
"#
    );
    assert!(!site.path("gms-data").exists());
}

#[tokio::test]
async fn each_kind_of_document_is_recognised() {
    let site = Site::new(Backend::Sqlite, "domains = ['police.example']").await;
    for (document, cause) in [
        (resource_lists("<list name='a'/><list name='a'/>"), "appears twice"),
        (regroup("incident", &["a", "a"], ""), "named twice"),
        (regroup("incident", &["a"], "").replace(SERVICES, ""), "supported-services"),
        (group("sip:north@fire.example", &[]), "(domains)"),
        ("<group/>".into(), "xmlns=\"urn:oma:xml:poc:list-service\""),
        ("<html/>".into(), "not one of <group>"),
    ] {
        site.write("a.xml", document);
        let output = site.fail(&["check", "a.xml"]);
        assert!(output.contains(cause), "{output}");
    }
    site.write("a.xml", gmop("get-excluding-memberlist", ""));
    let examples = ["groups/north.xml", "groups/south.xml", "regroup.xml"]
        .map(|f| format!("{ROOT}/examples/{f}"));
    let output = site.succeed(&["check", "a.xml", &examples[0], &examples[1], &examples[2]]);
    assert_eq!(output, "4 files: 0 errors, 0 warnings");
}

#[tokio::test]
async fn a_group_is_explained_with_its_defaults() {
    let site = Site::new(Backend::Sqlite, "").await;
    site.write("bare.xml", group("north", &["a"]));
    for (file, facts) in [
        (
            "bare.xml".to_owned(),
            &[
                "call model chat",
                "priority 0",
                "media protected",
                "floor control protected",
                "on-network yes",
                "off-network no: it lacks <off-network-ProSe-layer-2-group-id>",
                "member sip:a@police.example, priority 0 1 file",
            ][..],
        ),
        (
            format!("{ROOT}/examples/groups/south.xml"),
            &[
                "call model pre-arranged",
                "off-network yes",
                "priority 7, dispatcher, required, allow-initiate-conference",
                "\"Voice recorder\", priority 0, recorder, receive only",
            ],
        ),
        (
            format!("{ROOT}/tests/fixtures/all-services.xml"),
            &["services MCPTT, MCVideo, MCData", "media in clear", "on time-out abandon"],
        ),
    ] {
        let output = site.succeed(&["check", "--explain", &file]);
        let words = output.split_whitespace().collect::<Vec<_>>().join(" ");
        for fact in facts {
            assert!(words.contains(fact), "no {fact} in {output}");
        }
    }
}
