use std::collections::HashSet;
use std::process::Command;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{COMPILED, MAX_NAME_BYTES, check_schema};
use crate::validation::{Catalogue, Report, catalogue};
use crate::xml::{Document, Element, Splice};

const SEEDS: [&str; 7] = [
    include_str!("../../../tests/fixtures/all-services.xml"),
    include_str!("../../../examples/groups/north.xml"),
    include_str!("../../../examples/groups/south.xml"),
    include_str!("../../../examples/regroup.xml"),
    include_str!("../../../tests/fixtures/release-19-profile.xml"),
    include_str!("../../../tests/fixtures/release-19-service-config.xml"),
    include_str!("../../../tests/fixtures/release-19-ue-init-config.xml"),
];

/// Without signs or padding, on which libxml2 departs from the XSD recommendation.
const VALUES: &[&str] = &[
    "", "0", "1", "7", "255", "256", "65536", "-1", "1.5", "true", "yes", "0A", "0A1", "PT1S", "P",
    "a b", "é", "\u{A0}", "1\u{A0}",
];

fn parse(text: &str) -> Document {
    Document::parse(text.into(), 64).unwrap()
}

fn is_valid(document: &Document) -> bool {
    let mut report = Report::first_error();
    check_schema(document, document.root().name(), &mut report);
    report.into_result(document).is_ok()
}

/// `None` if the result is not well-formed.
fn mutate(document: &Document, rng: &mut StdRng) -> Option<Document> {
    let elements: Vec<Element<'_>> = document.root().subtree().skip(1).collect();
    let (&target, &other) = (elements.choose(rng)?, elements.choose(rng)?);
    let (start, value) = (target.span().start, VALUES.choose(rng)?);
    let attribute = target.attributes().last();
    let splices = match rng.random_range(0..9) {
        0 => vec![Splice::remove(target.span())],
        1 => vec![Splice::insert(start, target.source())],
        2 => vec![Splice::insert(start, other.source()), Splice::remove(other.span())],
        3 => vec![Splice::append(target, other.source())],
        4 => vec![Splice::replace(
            target.span(),
            target.source().replace(target.qname(), other.qname()),
        )],
        5 => vec![Splice::replace(target.content_span()?, *value)],
        6 => vec![Splice::remove(attribute?.span())],
        7 => vec![Splice::replace(attribute?.value_span(), format!("'{value}'"))],
        _ => {
            let name = ["uri", "id", "other", "oxe:must-understand", "xml:lang"].choose(rng)?;
            vec![Splice::insert(target.attributes_end(), format!(" {name}='{value}'"))]
        }
    };
    document.spliced(splices, 64).ok()
}

#[test]
#[ignore = "needs xmllint"]
fn verdicts_on_mutated_documents_are_those_of_xmllint() {
    let folder = tempfile::tempdir().unwrap();
    let mut imports = String::new();
    for (name, text) in catalogue::files() {
        std::fs::write(folder.path().join(name), text).unwrap();
        let namespace = parse(text).root().value_of("targetNamespace").unwrap().into_owned();
        imports += &format!("<import namespace='{namespace}' schemaLocation='{name}'/>");
    }
    let all = format!("<schema xmlns='http://www.w3.org/2001/XMLSchema'>{imports}</schema>");
    std::fs::write(folder.path().join("all.xsd"), all).unwrap();

    let mut rng = StdRng::seed_from_u64(24481);
    let seeds = SEEDS.map(parse);
    let mutants = std::iter::repeat_with(|| mutate(seeds.choose(&mut rng).unwrap(), &mut rng));
    let mutants: Vec<Document> = mutants.flatten().take(3000).collect();
    let mut xmllint = Command::new("xmllint");
    xmllint.current_dir(folder.path()).args(["--nonet", "--noout", "--schema", "all.xsd"]);
    for (index, mutant) in mutants.iter().enumerate() {
        std::fs::write(folder.path().join(index.to_string()), mutant.text()).unwrap();
        xmllint.arg(index.to_string());
    }
    let output = String::from_utf8(xmllint.output().unwrap().stderr).unwrap();
    let accepted: HashSet<usize> =
        output.lines().filter_map(|line| line.strip_suffix(" validates")?.parse().ok()).collect();

    assert!((600..2400).contains(&accepted.len()), "a one-sided sample: {}", accepted.len());
    for (index, mutant) in mutants.iter().enumerate() {
        assert_eq!(is_valid(mutant), accepted.contains(&index), "{}", mutant.text());
    }
}

#[test]
fn every_schema_compiles_and_is_catalogued() {
    assert!(SEEDS.iter().all(|seed| is_valid(&parse(seed))));
    // All but xml.xsd.
    assert_eq!(Catalogue::get().namespaces().count(), catalogue::files().count() - 1);
}

#[test]
fn only_the_four_spaces_of_xml_are_white_space() {
    for (place, is_text) in [
        ("<list>", false),
        ("<display-name xml:lang=\"en\">", true),
        ("<mcpttgi:user-priority>", false),
    ] {
        for space in ['\u{A0}', '\u{85}', '\u{3000}'] {
            assert!(SEEDS[1].contains(place));
            let document = parse(&SEEDS[1].replace(place, &format!("{place}{space}")));
            assert_eq!(is_valid(&document), is_text, "{space:?} in {place}");
        }
    }
    let document = parse(&SEEDS[1].replace("<list>", "<list>\u{A0}"));
    let mut report = Report::first_error();
    check_schema(&document, document.root().name(), &mut report);
    assert!(report.into_result(&document).unwrap_err().phrase.contains("U+00A0 is not white"));
}

#[test]
fn foreign_names_do_not_pile_up() {
    let held = || {
        COMPILED.with_borrow(|c| c.as_ref().map_or(0, |c| c.borrow_owner().name_table.heap_bytes()))
    };
    for round in 0..40 {
        let element =
            format!("<x:n{round}{} xmlns:x='urn:x'/></list-service>", "n".repeat(100_000));
        assert!(is_valid(&parse(&SEEDS[1].replace("</list-service>", &element))));
        assert!(held() <= MAX_NAME_BYTES);
    }
}
