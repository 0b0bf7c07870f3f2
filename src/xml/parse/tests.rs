use crate::xml::{Document, Error, ErrorKind, Name, Splice, decode};

fn parse(bytes: impl AsRef<[u8]>) -> Result<Document, Error> {
    Document::parse(decode(bytes.as_ref().to_vec().into())?, 4)
}

#[test]
fn malformed_text_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "no element"),
        ("<a>", "<a> is never closed"),
        ("<a></b>", "</b>"),
        ("<a/></a>", "</a>"),
        ("<a/><b/>", "second top-level"),
        ("<a/>x", "outside any element"),
        ("&amp;<a/>", "outside any element"),
        ("<![CDATA[ ]]><a/>", "outside any element"),
        ("\u{FEFF}\u{FEFF}<a/>", "outside any element"),
        ("<1a/>", "not an XML name"),
        ("< a/>", "name"),
        ("<a:b:c/>", "not an XML name"),
        ("<p:a/>", "prefix p is not declared"),
        ("<xmlns:a/>", "prefix xmlns is not declared"),
        ("<a><b xmlns:p='u'/><p:c/></a>", "prefix p is not declared"),
        ("<a p:x='1'/>", "prefix p is not declared"),
        ("<a x/>", "name=\"value\""),
        ("<a x=1/>", "name=\"value\""),
        ("<a x=“1”/>", "straight quotes"),
        ("<a x='1'y='2'/>", "white space"),
        ("<a x='1' x='2'/>", "twice"),
        ("<a xmlns:p='u' xmlns:q='u' p:x='1' q:x='2'/>", "twice"),
        ("<a xmlns='u' xmlns='u'/>", "twice"),
        ("<a xmlns:p=''/>", "cannot be"),
        ("<a xmlns:xml='u'/>", "cannot be"),
        ("<a xmlns:xmlns='u'/>", "cannot be"),
        ("<a xmlns='http://www.w3.org/XML/1998/namespace'/>", "cannot be"),
        ("<a x='<'/>", "&lt;"),
        ("<a x='&'/>", "&amp;"),
        ("<a>Fire & Rescue</a>", "&amp;"),
        ("<a>&nbsp;</a>", "&amp;"),
        ("<a>&#1;</a>", "U+0001"),
        ("<a>&#xD800;</a>", "character reference"),
        ("<a x='&#xFFFF;'/>", "U+FFFF"),
        ("<a>\u{8}</a>", "U+0008"),
        ("<a>]]></a>", "]]>"),
        ("<a><!-- a -- b --></a>", "--"),
        ("<a><!-- a ---></a>", "--"),
        ("<a><?XML ?></a>", "processing instruction"),
        (" <?xml version='1.0'?><a/>", "precede"),
        ("<?xml version='1.1'?><a/>", "should read"),
        ("<?xml encoding='UTF-8'?><a/>", "should read"),
    ] {
        let error = parse(text).expect_err(text);
        assert_eq!(error.kind, ErrorKind::Malformed, "{text}");
        assert!(error.message.contains(cause), "{text}: {error}");
    }
}

#[test]
fn doctypes_and_deep_nesting_are_refused() {
    assert!(parse("<a><a><a><a/></a></a></a>").is_ok());
    for text in ["<!DOCTYPE a><a/>", "<a><a><a><a><a/></a></a></a></a>"] {
        assert_eq!(parse(text).unwrap_err().kind, ErrorKind::Refused, "{text}");
    }
}

#[test]
fn other_encodings_are_named() {
    for (bytes, name) in [
        (&b"\xFF\xFE<\0a\0/\0>\0"[..], "UTF-16LE"),
        (b"<\0a\0/\0>\0", "UTF-16LE"),
        (b"\xFE\xFF\0<\0a\0/\0>", "UTF-16BE"),
        (b"\xFF\xFE\0\0<\0\0\0", "UTF-32LE"),
        (b"<?xml version='1.0' encoding='Shift_JIS'?><a>\x83\x41</a>", "Shift_JIS"),
        (b"<?xml version='1.0' encoding='ISO-8859-15'?><a/>", "ISO-8859-15"),
        (b"<?xml version='1.0' encoding='UTF-8>'?><a/>", "UTF-8>"),
        (b"<a>\ncaf\xE9</a>", "line 2, column 4: byte 0xE9"),
    ] {
        let error = parse(bytes).unwrap_err();
        assert_eq!(error.kind, ErrorKind::NotUtf8);
        assert!(error.to_string().contains(name), "{error}");
    }
}

#[test]
fn positions_count_characters_and_every_kind_of_line_end() {
    let error = parse("\u{FEFF}<a>\r\n\r\u{6D88}\u{9632}<p:b/></a>").unwrap_err();
    assert_eq!((error.position.line, error.position.column), (3, 4));
}

#[test]
fn values_are_decoded_and_the_text_is_kept() {
    let text = "\u{FEFF}<?xml version='1.0' encoding='utf-8' standalone='yes' ?>\r\n\
        <p:消防 p:x = 'a\r\n&#10;&quot;>' xmlns:p='u'>1\r\n<!--><b/>--><![CDATA[<&]]><?p ?>\
        <b xmlns=''>no</b>&#x32;&lt;</p:消防 >";
    let document = parse(text).unwrap();
    let root = document.root();
    assert_eq!(document.text(), text);
    assert_eq!(root.name(), Name::new("u", "消防"));
    assert_eq!(root.attribute(Name::new("u", "x")).unwrap().value(), "a \n\">");
    assert_eq!(root.text(), "1\n<&2<");
    assert_eq!(root.children().map(|b| b.source()).collect::<Vec<_>>(), ["<b xmlns=''>no</b>"]);
}

#[test]
fn a_detached_element_keeps_its_meaning() {
    let document = parse("<a xmlns='u' xmlns:p='v' xmlns:q='w'><b xmlns:q='x'><p:c/></b></a>");
    let document = document.unwrap();
    let inner = document.root().children().next().unwrap();
    assert_eq!(inner.detached(), "<b xmlns=\"u\" xmlns:p=\"v\" xmlns:q='x'><p:c/></b>");
    assert!(parse(inner.detached()).unwrap().root().is_equivalent_to(inner));
    assert!(!parse("<b xmlns='u'><c/></b>").unwrap().root().is_equivalent_to(inner));

    let unqualified = parse("<p:a xmlns:p='v'><c/></p:a>").unwrap();
    let moved = parse(format!("<a xmlns='u'>{}</a>", unqualified.root().detached())).unwrap();
    assert!(moved.root().children().next().unwrap().is_equivalent_to(unqualified.root()));
}

#[test]
fn the_smallest_splice_falls_between_characters() {
    assert_eq!(Splice::between("aéb", "aèb"), Splice::replace(1..3, "è"));
    assert_eq!(Splice::between("aéb", "aũb"), Splice::replace(1..3, "ũ"));
    assert_eq!(Splice::between("aa", "aaa"), Splice::insert(2, "a"));
    assert_eq!(Splice::between("ab", ""), Splice::remove(0..2));
}
