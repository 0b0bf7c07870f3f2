//! The log's lines about requests.

use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site, eventually};

async fn start(variable: &str, value: &str) -> Gms {
    let site = Site::new(Backend::Sqlite, "").await;
    let mut command = site.command(&["--listen", "127.0.0.1:0"]);
    command.env(variable, value);
    site.start_with(command).await
}

/// Has the server log an error while it serves the request `broken`.
async fn read_damaged_document(gms: &Gms) {
    gms.owner().create("north", &[]).await;
    let damage = sqlx::query("UPDATE documents SET etag = 'other', body = CAST('<' AS BLOB)");
    damage.execute(&mut gms.sql().await).await.unwrap();
    gms.owner().with("X-Request-Id", "broken").get(&path("north")).await.is(500);
}

#[tokio::test]
async fn every_request_is_logged_in_order_before_the_server_exits() {
    let mut gms = Gms::start(Backend::Sqlite).await;
    let owner = gms.owner();
    for number in 0..200 {
        let client = owner.with("X-Request-Id", format!("r{number}"));
        match number % 50 {
            10 => client.create(&format!("g{number}"), &[]).await,
            _ => client.get(CAPS).await,
        };
    }
    gms.terminate();
    assert!(gms.exit_status().await.success());
    let log = gms.log();
    let ids = log.lines().filter_map(|line| line.split_once("{id=r")?.1.split(' ').next());
    assert!(ids.map(|id| id.parse::<u32>().unwrap()).eq(0..200), "{log}");
}

#[tokio::test]
async fn a_text_line_names_its_request() {
    let gms = start("GMS_LOG_FORMAT", "text").await;
    read_damaged_document(&gms).await;
    gms.anonymous().with("X-Request-Id", "nobody").get(CAPS).await.is(401);
    eventually("it is logged", async || gms.log().contains("status=401")).await;

    let (log, north) = (gms.log(), path("north"));
    let span = format!("request{{id=broken method=GET path=/xcap-root/{north} caller={OWNER}}}:");
    assert!(log.contains(&format!("Z ERROR {span} the stored document")), "{log}");
    assert!(log.contains(&format!("Z  INFO {span} status=500 seconds=")), "{log}");
    let (time, rest) = log.lines().last().unwrap().split_once("  INFO ").unwrap();
    let (rest, seconds) = rest.split_once(" seconds=").unwrap();
    assert_eq!(rest, format!("request{{id=nobody method=GET path=/xcap-root/{CAPS}}}: status=401"));
    assert!(humantime::parse_rfc3339(time).is_ok() && seconds.parse::<f64>().unwrap() > 0.0);
}

#[tokio::test]
async fn a_json_line_names_its_request() {
    let gms = start("GMS_LOG_FORMAT", "json").await;
    gms.raw(r#"GET /"quoted\"#, "X-Request-Id: odd\r\n\r\n").await;
    read_damaged_document(&gms).await;
    eventually("it is logged", async || gms.log().contains("\"status\":500")).await;

    let lines: Vec<Value> =
        gms.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["span"]["path"] == r#"/"quoted\"#));
    let [.., error, answer] = &lines[..] else { panic!("{lines:?}") };
    let path = format!("/xcap-root/{}", path("north"));
    let span =
        json!({"name": "request", "id": "broken", "method": "GET", "path": path, "caller": OWNER});
    assert_eq!([&error["span"], &answer["span"]], [&span, &span]);
    assert_eq!([&error["level"], &answer["level"]], ["ERROR", "INFO"]);
    assert!(error["message"].as_str().unwrap().contains("is damaged"));
    assert!(answer["seconds"].is_f64() && answer["timestamp"].is_string());
}

#[tokio::test]
async fn the_level_turns_request_lines_off() {
    let mut gms = start("GMS_LOG", "info,gms::http=warn").await;
    read_damaged_document(&gms).await;
    gms.terminate();
    gms.exit_status().await;
    let log = gms.log();
    assert!(log.contains("ERROR request{id=broken") && !log.contains("status="), "{log}");
}
