//! Rosters as agencies keep them: workbooks, bare IDs, their own headers, and fleet maps.

use std::io::{Cursor, Write};

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook, Worksheet};
use serde_json::Value::Null;
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};
use crate::transfer::assert_says;

const FLEET_MAP: &str = include_str!("../../examples/fleet-map.csv");
const DOMAIN: &str = "--domain=police.example";

on_both_stores!(
    bare_ids_own_headers_and_other_separators_are_read,
    a_refusal_names_the_option_that_would_help,
    a_fleet_map_sets_each_columns_members,
    workbooks_are_read_as_they_are_shown,
    every_kind_of_export_imports_back_unchanged,
);

/// Each member of a group as `ID name priority`, without our domain.
async fn members(gms: &Gms, group: &str) -> Vec<String> {
    let path = format!("groups/{}/members", uri(group));
    let answer = gms.admin().api("GET", &path, Null).await.is(200).json();
    let line = |member: &serde_json::Value| {
        let fields = ["uri", "name", "priority"].map(|field| member[field].to_string());
        fields
            .join(" ")
            .replace(['"'], "")
            .replace("sip:", "")
            .replace("@police.example", "")
            .replace(" null", "")
    };
    answer["members"].as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn import(gms: &Gms, file: impl AsRef<[u8]>, options: &[&str], status: i32, words: &str) {
    gms.write("in", file);
    assert_says(gms, &[&["import", "in"], options].concat(), status, words);
}

fn xlsx(sheets: &[&str], fill: impl Fn(&mut Worksheet)) -> Vec<u8> {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().set_name("Read me").unwrap().write(0, 0, "Spring edition").unwrap();
    for name in sheets {
        fill(workbook.add_worksheet().set_name(*name).unwrap());
    }
    workbook.save_to_buffer().unwrap()
}

fn zipped(name: &str, content: &str) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file(name, SimpleFileOptions::default()).unwrap();
    archive.write_all(content.as_bytes()).unwrap();
    archive.finish().unwrap().into_inner()
}

/// The archive with other text in its parts.
fn replaced_in(archive: &[u8], old: &str, new: &str) -> Vec<u8> {
    let mut archive = ZipArchive::new(Cursor::new(archive)).unwrap();
    let mut changed = ZipWriter::new(Cursor::new(Vec::new()));
    for index in 0..archive.len() {
        let part = archive.by_index(index).unwrap();
        changed
            .start_file(
                part.enclosed_name().unwrap().to_str().unwrap(),
                SimpleFileOptions::default(),
            )
            .unwrap();
        let text = std::io::read_to_string(part).unwrap();
        changed.write_all(text.replace(old, new).as_bytes()).unwrap();
    }
    changed.finish().unwrap().into_inner()
}

fn ods(rows: &str) -> Vec<u8> {
    let table = format!("<table:table table:name='Radios'>{rows}</table:table>");
    zipped("content.xml", &table)
}

fn ods_cell(attributes: &str, text: &str) -> String {
    format!("<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>")
}

fn ods_row(attributes: &str, cells: &[String]) -> String {
    format!("<table:table-row {attributes}>{}</table:table-row>", cells.concat())
}

async fn bare_ids_own_headers_and_other_separators_are_read(backend: Backend) {
    let gms = Gms::start(backend).await;
    let bare = "group,member\ntac-1,3120045.0\ntac-1,k9@Police.example\ntac-1,tel:+1555\n";
    import(&gms, bare, &[DOMAIN], 0, "1 created");
    assert_eq!(members(&gms, "tac-1").await, ["3120045", "k9", "tel:+1555"]);

    let directory = "#TYPE Directory.User\r\n\"Member\",\"displayName\",\"userPrincipalName\",\"street\"\r\n\
                     \"yes\",\"Desk, east\",\"desk@police.example\",\"1 Quay\r\nHarbour\"\r\n";
    let columns = ["--column=userprincipalname=member", "--column=displayName=Member Name"];
    import(
        &gms,
        directory,
        &[&columns[..], &["--group=staff@police.example"]].concat(),
        0,
        "1 created",
    );
    assert_eq!(members(&gms, "staff").await, ["desk Desk, east"]);
    import(
        &gms,
        "member\n17\n18",
        &["--group=staff", DOMAIN],
        0,
        "2 members added, 0 changed, 1 removed",
    );

    for (first_line, separator) in
        [("sep=|", "|"), ("\"SEP=^\"", "^"), ("sep=¦", "¦"), ("sep=\\t", "\t")]
    {
        let rows = "group|member|member name\nair|heli|\"Air; 1|2\"\nair|drone|a,b\n"
            .replace('|', separator);
        import(&gms, format!("\u{FEFF}{first_line}\r\n{rows}"), &[DOMAIN], 0, "unchanged");
        let heli = format!("heli Air; 1{}2", separator.replace('\t', " "));
        assert_eq!(members(&gms, "air").await, [&heli, "drone a,b"]);
    }
}

async fn a_refusal_names_the_option_that_would_help(backend: Backend) {
    let gms = Gms::start(backend).await;
    let map = &["--matrix", DOMAIN][..];
    for (file, options, words) in [
        (
            "group,member\ntac-1,17\n",
            &[][..],
            "in:2: group: \"tac-1\" is not a sip:, sips: or tel: URI; --domain",
        ),
        (
            "Radio ID,Alias\n17,Car\n",
            &[],
            "--column \"HEADER=member\", and use --group ID or --matrix",
        ),
        ("Radio ID,Alias\n17,Car\n", &["--group=a@b"], "This row has \"Radio ID\", \"Alias\""),
        ("group|member\na|b\n", &[], "add a first line sep=|"),
        ("sep=|\ngroup|member\na|\n", &[DOMAIN], "in:3: member: it is empty"),
        (FLEET_MAP, &[DOMAIN], "use --matrix if each group has a column"),
        (FLEET_MAP, &["--matrix"], "--domain DOMAIN makes it sip:tac-1@DOMAIN"),
        ("member\na@b\n", &["--group=tac-1"], "--group: \"tac-1\" is not"),
        (
            "group,member\na,b\n",
            &["--group=c", DOMAIN],
            "leave --group out, or add --column \"group=ignore\"",
        ),
        (
            "group,member\na,b\n",
            &["--column=Alias=member name", DOMAIN],
            "there is no header \"Alias\"",
        ),
        ("group,member\na,b\n", &["--column=group=team"], "\"team\" is not one of group,"),
        ("group,member\na,3.12E+06\na,\"3,120,045\"\na,b;c\n", &[DOMAIN], "3 errors"),
        (
            "group,member,member name\na,b,\"Big\na,c,Small\n",
            &[DOMAIN],
            "quote on this line is not closed",
        ),
        ("member,tac-1\nNaN,x\n１７,x\nTotal,2\n", map, "3 errors"),
        ("member,tac-1,Notes\n17,x,spare\n", map, "--column \"Notes=ignore\""),
        ("member,North patrol\n17,x\n", map, "--column \"North patrol=GROUP-ID\""),
        ("member,tac-1,tac-1\n17,x,\n", map, "has two columns"),
        ("member,tac-1\n17,8\n", map, "tac-1: \"8\" is not a whole number from 0 to 7"),
        ("member,tac-1,tac-2\n17,1,0\n", map, "0 may mean no or priority 0"),
        ("member,tac-1,tac-2\n17,1,0\n18,-,1\n", map, "0 may mean no or priority 0"),
        ("member,tac-1\ntotal,2\n'0017,x\n3120045.000,x\n3.120045E6,x\n", map, "4 errors"),
        ("group,member\na,b\nmember,group\nc,a\n", &[DOMAIN], "these headers differ"),
    ] {
        import(&gms, file, options, 1, words);
    }
    assert_eq!(
        gms.admin().api("GET", "groups", Null).await.json()["groups"],
        serde_json::json!([])
    );
}

async fn a_fleet_map_sets_each_columns_members(backend: Backend) {
    let gms = Gms::start(backend).await;
    import(&gms, FLEET_MAP, &["--matrix", DOMAIN], 0, "3 created");
    assert_eq!(members(&gms, "tac-1").await, ["3120045 Car 11", "3120001 Control room 7"]);
    assert_eq!(members(&gms, "dispatch").await.len(), 3);

    let next = "Fleet map, autumn\nRadio;Notes;Tactical 1;tac-2\n3120001;old;✓;-\n3120046;;0;\n";
    let columns = ["--column=Radio=member", "--column=Notes=ignore", "--column=Tactical 1=tac-1"];
    import(&gms, next, &[&columns[..], &["--matrix", DOMAIN]].concat(), 0, "0 created, 2 updated");
    assert_eq!(members(&gms, "tac-1").await, ["3120001 Control room 7", "3120046 0"]);
    assert_eq!(members(&gms, "tac-2").await.len(), 0);
    assert_eq!(members(&gms, "dispatch").await.len(), 3);

    // A radio's ID may be given to someone else, who must not inherit its rights.
    let member = format!("groups/{}/members/{}", uri("tac-1"), uri("3120046"));
    let grant = serde_json::json!({"rights": {"allow-imminent-peril-call": true}});
    gms.admin().api("PUT", &member, grant).await.is(200);
    import(&gms, "member,tac-1\n3120001,x\n", &["--matrix", DOMAIN], 0, "1 removed");
    let again = gms.admin().api("PUT", &member, Null).await.is(201).json();
    assert_eq!(again["rights"]["allow-imminent-peril-call"], false);
}

async fn workbooks_are_read_as_they_are_shown(backend: Backend) {
    let gms = Gms::start(backend).await;
    let date =
        (ExcelDateTime::from_ymd(2026, 1, 2).unwrap(), Format::new().set_num_format("d-mmm"));
    let fill = |sheet: &mut Worksheet| {
        sheet.write_row(2, 1, ["Group", "Member", "Priority", "Required", "Issued"]).unwrap();
        sheet.merge_range(3, 1, 4, 1, &sheet.name(), &Format::new()).unwrap();
        sheet.write_row(3, 2, [3_120_045, 3]).unwrap().write(3, 4, true).unwrap();
        sheet.write_with_format(3, 5, &date.0, &date.1).unwrap();
        sheet.write_with_format(4, 2, 42, &Format::new().set_num_format("00000")).unwrap();
    };
    import(&gms, xlsx(&["north"], fill), &[DOMAIN], 0, "1 created");
    assert_eq!(members(&gms, "north").await, ["3120045 3", "00042"]);
    let two = xlsx(&["north", "south"], fill);
    import(&gms, &two, &[DOMAIN], 1, "\"north\", \"south\" have rosters; choose one with --sheet");
    import(&gms, &two, &[DOMAIN, "--sheet=west"], 1, "there is no sheet \"west\"");
    import(&gms, &two, &[DOMAIN, "--sheet=South"], 0, "create sip:south@");
    let dated = [DOMAIN, "--sheet=south", "--column=Issued=member name"];
    import(&gms, &two, &dated, 1, "in[south]:4: member name: the spreadsheet has made a date");
    import(&gms, &two[..two.len() / 2], &[], 1, "cannot be read as a workbook");

    let merged = xlsx(&["map"], |sheet| {
        sheet.write_row(0, 0, ["member", "left", "right"]).unwrap();
        sheet.write_with_format(1, 0, 45, &Format::new().set_num_format("0000000_ ")).unwrap();
        sheet.merge_range(1, 1, 1, 2, "x", &Format::new()).unwrap();
    });
    import(&gms, &merged, &["--matrix", DOMAIN], 0, "2 created");
    assert_eq!(members(&gms, "right").await, ["0000045"]);
    let formula = xlsx(&["map"], |sheet| {
        sheet.write_row(0, 0, ["member", "left"]).unwrap().write(1, 0, "a").unwrap();
        sheet.write_formula(1, 1, "=IF(1,\"x\",\"\")").unwrap();
    });
    import(
        &gms,
        replaced_in(&formula, "<v>0</v>", "<v></v>"),
        &["--matrix", DOMAIN],
        1,
        "has no result",
    );

    let number = |value: &str, shown| ods_cell(&format!("office:value='{value}'"), shown);
    let text = |text| ods_cell("", text);
    let rest = "<table:table-cell table:number-columns-repeated='16000'/>".to_owned();
    let commented =
        "Car <office:annotation><text:p>spare</text:p></office:annotation>&amp;<text:s/>van";
    let rows = [
        ods_row("table:number-rows-repeated='2'", std::slice::from_ref(&rest)),
        ods_row("", &["member", "member name", "east", "west"].map(text)),
        ods_row(
            "",
            &[
                number("3120045", "3,120,045"),
                text(commented),
                ods_cell("table:number-columns-repeated='2'", "x"),
            ],
        ),
        ods_row(
            "",
            &[number("42", "00042"), text(""), text(""), number("5", "5.00"), rest.clone()],
        ),
        ods_row("table:number-rows-repeated='1048000'", &[rest]),
    ];
    import(&gms, ods(&rows.concat()), &["--matrix", DOMAIN], 0, "2 created");
    assert_eq!(members(&gms, "west").await, ["3120045 Car & van", "00042 5"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_workbook_cannot_fill_the_memory() {
    let gms = Gms::start(Backend::Sqlite).await;
    let wide = ods_cell("table:number-columns-repeated='16000'", &"x".repeat(1000));
    let repeated = ods(&ods_row("table:number-rows-repeated='1000000'", &[wide]));
    let mut one_part = ZipArchive::new(Cursor::new(zipped("part", &" ".repeat(1 << 20)))).unwrap();
    let mut many_parts = ZipWriter::new(Cursor::new(Vec::new()));
    for name in 0..129 {
        many_parts.raw_copy_file_rename(one_part.by_index(0).unwrap(), name.to_string()).unwrap();
    }
    for file in [repeated, many_parts.finish().unwrap().into_inner()] {
        import(&gms, file, &[], 1, "unpacks to more than 128 MiB");
    }
    let far_corners = xlsx(&["a"], |sheet| {
        sheet.write_row(0, 0, ["group", "member"]).unwrap().write(1_048_575, 16_383, "x").unwrap();
    });
    import(&gms, far_corners, &[], 1, "in[a]:1048576: cell 16384 has no header");
}

async fn every_kind_of_export_imports_back_unchanged(backend: Backend) {
    let (gms, other) = (Gms::start(backend).await, Gms::start(backend).await);
    let (admin, zero) = (gms.admin(), gi("user-priority", "0"));
    let list = format!("<list><entry uri='{}'>{zero}</entry></list>{SERVICES}", uri("007"));
    admin.put(&path("zero"), group_of("zero", &list)).await.is(201);
    assert_says(&gms, &["export", "map.csv", "--matrix"], 0, "1 group");
    assert_says(&gms, &["import", "map.csv", "--matrix"], 0, "0 updated, 1 unchanged");

    import(&gms, include_str!("../../examples/roster.csv"), &[], 0, "2 created");
    for (index, name) in
        ["=1+1", "'@x", "007", "<a & b>", "_x0041_", "#N/A"].into_iter().enumerate()
    {
        let path = format!(
            "groups/{}/members/{}",
            uri(["zero", "traffic"][index % 2]),
            uri(&format!("u{}", index / 2))
        );
        admin.api("PUT", &path, serde_json::json!({ "name": name })).await.is(201);
    }
    admin.create("empty", &[]).await;
    admin.regroup("incident", &["harbour"]).await.is(200);
    assert_says(&gms, &["export", "original.csv"], 0, "3 groups (not the 2 temporary or empty)");
    for extension in ["xlsx", "ods", "csv"] {
        let [list, map] = ["list", "map"].map(|name| gms.path(&format!("{name}.{extension}")));
        let [list, map] = [&list, &map].map(|path| path.to_str().unwrap());
        assert_says(&gms, &["export", list], 0, "3 groups");
        assert_says(&gms, &["import", list], 0, "0 created, 0 updated, 3 unchanged");
        assert_says(&gms, &["export", map, "--matrix"], 0, "4 groups (not the 1 temporary)");
        assert_says(&gms, &["import", map, "--matrix"], 0, "0 created, 0 updated, 4 unchanged");
        assert_says(&other, &["import", list], 0, "0 updated");
    }
    assert_says(&other, &["export", "copy.csv"], 0, "3 groups");
    let read = |gms: &Gms, name| std::fs::read_to_string(gms.path(name)).unwrap();
    assert_eq!(read(&other, "copy.csv"), read(&gms, "original.csv"));
    assert_says(&gms, &["export", "folder", "--matrix"], 1, "a fleet map needs");
}
