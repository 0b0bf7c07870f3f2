//! Large documents, which are stored as the edits that they have had.

use futures_util::future::join_all;

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Site, eventually};

on_both_stores!(
    every_version_reads_back_byte_for_byte_on_another_node,
    racing_edits_on_two_nodes_are_all_kept,
    a_regroup_marks_a_group_that_is_stored_as_edits,
    missing_edits_are_reported_and_never_served,
    a_whole_document_that_differs_little_is_still_validated,
);

/// About 45 KB, which is written whole again after some 20 edits.
fn large(name: &str) -> String {
    let members = Vec::from_iter((0..1000).map(|n| format!("unit-{n}")));
    group(name, &Vec::from_iter(members.iter().map(String::as_str)))
}

async fn stored_edits(site: &Site) -> i64 {
    let count = sqlx::query_scalar("SELECT count(*) FROM edits");
    count.fetch_one(&mut site.sql().await).await.unwrap()
}

async fn text_and_etag(client: &Client, name: &str) -> (String, String) {
    let reply = client.get(&path(name)).await.is(200);
    (reply.body.clone(), reply.etag())
}

async fn every_version_reads_back_byte_for_byte_on_another_node(backend: Backend) {
    let writer = Gms::start(backend).await;
    let reader = writer.site.start().await;
    let (owner, mut text) = (writer.owner(), large("north"));
    owner.put(&path("north"), &text).await.is(201);
    let (mut versions, mut counts) = (vec![text.clone()], Vec::new());
    for n in 0..45 {
        let unit = format!("unit-{}", n * 20);
        let reply = match n % 3 {
            0 => {
                text = text.replace(&entry(&unit), "");
                owner.delete(&member_path("north", &unit)).await
            }
            1 => {
                let named =
                    entry(&unit).replace("/>", "><rl:display-name>Łódź</rl:display-name></entry>");
                text = text.replace(&entry(&unit), &named);
                owner.put(&member_path("north", &unit), named).await
            }
            _ => {
                text = text.replace("</list>", &(entry(&format!("new-{n}")) + "<!---->\n</list>"));
                owner.put(&path("north"), &text).await
            }
        };
        let expected = (text.clone(), reply.is(200).etag());
        assert!(text_and_etag(&owner.at(&reader), "north").await == expected, "edit {n}");
        versions.push(text.clone());
        counts.push(stored_edits(&writer.site).await);
    }
    assert_eq!(counts[..3], [2, 3, 4]);
    assert!(counts.contains(&0), "it is never written whole again: {counts:?}");

    let admin = reader.admin();
    for (id, version) in (1..).zip(versions) {
        assert!(admin.get(&format!("/api/v1/history/{id}/document")).await.is(200).body == version);
    }
    reader.user(&uri("new-44")).get(&by_id("north")).await.is(200);
    reader.user(&uri("unit-60")).get(&by_id("north")).await.is(403);
    owner.add("north", "last").await;
    owner.delete(&path("north")).await.is(200);
    assert_eq!(stored_edits(&writer.site).await, 0);
}

async fn racing_edits_on_two_nodes_are_all_kept(backend: Backend) {
    let first = Gms::start(backend).await;
    let second = first.site.start().await;
    let clients = [first.owner(), first.owner().at(&second)];
    clients[0].put(&path("north"), large("north")).await.is(201);
    let add = async |n: usize| clients[n % 2].add("north", &format!("new-{n}")).await.is(201);
    join_all((0..60).map(add)).await;

    let stored = text_and_etag(&first.site.start().await.owner(), "north").await;
    assert_eq!(stored.0.matches("sip:new-").count(), 60);
    for client in &clients {
        assert!(text_and_etag(client, "north").await == stored);
    }
}

async fn a_regroup_marks_a_group_that_is_stored_as_edits(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    for name in ["north", "south"] {
        admin.put(&path(name), large(name)).await.is(201);
    }
    admin.add("north", "recruit").await.is(201);
    admin.regroup("incident", &["north", "south"]).await.is(200);
    assert_eq!(stored_edits(&gms.site).await, 5);

    let gms = gms.restart().await;
    let admin = gms.admin();
    assert_eq!(admin.marks("north").await, [uri("incident")]);
    admin.delete(&path("incident")).await.is(200);
    assert!(gms.restart().await.admin().get(&path("south")).await.body == large("south"));
}

async fn missing_edits_are_reported_and_never_served(backend: Backend) {
    let gms = Gms::start(backend).await;
    gms.owner().put(&path("north"), large("north")).await.is(201);
    for name in ["a", "b", "c"] {
        gms.owner().add("north", name).await.is(201);
    }
    for loss in [
        "DELETE FROM edits WHERE position = 3",
        "DELETE FROM edits WHERE position = 0",
        "DELETE FROM edits",
    ] {
        sqlx::query(loss).execute(&mut gms.sql().await).await.unwrap();
        gms.site.start().await.owner().get(&path("north")).await.is(500).says("damaged");
    }
}

async fn a_whole_document_that_differs_little_is_still_validated(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, unit) = (gms.owner(), entry("unit-500"));
    let ranked = unit.replace("/>", &format!(">{}</entry>", gi("user-priority", "3")));
    let text = large("north").replace(&unit, &ranked);
    owner.put(&path("north"), &text).await.is(201);
    for (old, new, complaint) in [
        ("unit-500@", "unit-7@", "Duplicate entry"),
        ("sip:unit-500@", "unit-500@", "URI syntax error"),
        (">3<", ">high<", "schema-validation-error"),
        (">3<", "><!--3<", "not-well-formed"),
        (">3<", ">&three;<", "not-well-formed"),
    ] {
        owner.put(&path("north"), text.replace(old, new)).await.is(409).says(complaint);
    }
    assert!(owner.get(&path("north")).await.body == text);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn documents_stay_whole_while_an_older_node_is_connected() {
    let first = Gms::start(Backend::Postgres).await;
    first.owner().put(&path("north"), large("north")).await.is(201);
    first.owner().add("north", "a").await.is(201);
    let mut older_node = first.sql().await;
    sqlx::query("SELECT pg_current_snapshot()::text").execute(&mut older_node).await.unwrap();

    let second = first.site.start().await;
    second.owner().add("north", "b").await.is(201);
    assert_eq!(stored_edits(&first.site).await, 0);

    drop(older_node);
    eventually("it is gone", async || second.log().contains("no node of an older release")).await;
    second.owner().add("north", "c").await.is(201);
    assert_eq!(stored_edits(&first.site).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn documents_stay_whole_until_a_node_has_had_the_sqlite_file_to_itself() {
    let site = Site::new(Backend::Sqlite, "").await;
    site.start().await.owner().put(&path("north"), large("north")).await.is(201);
    let mut older_node = site.sql().await;
    sqlx::query("PRAGMA user_version = 0").execute(&mut older_node).await.unwrap();
    for name in ["a", "b"] {
        site.start().await.owner().add("north", name).await.is(201);
    }
    let count = sqlx::query_scalar::<_, i64>("SELECT count(*) FROM edits");
    assert_eq!(count.fetch_one(&mut older_node).await.unwrap(), 0);

    sqlx::Connection::close(older_node).await.unwrap();
    let _alone = site.start().await;
    site.start().await.owner().add("north", "c").await.is(201);
    assert_eq!(stored_edits(&site).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_copy_to_postgres_takes_the_edits_along() {
    let (gms, site) = (Gms::start(Backend::Sqlite).await, Site::new(Backend::Postgres, "").await);
    gms.owner().put(&path("north"), large("north")).await.is(201);
    gms.owner().add("north", "recruit").await.is(201);
    gms.succeed(&["copy", "--to", &site.database]);
    let copy = site.start().await;
    assert!(
        text_and_etag(&copy.owner(), "north").await == text_and_etag(&gms.owner(), "north").await
    );
    copy.owner().add("north", "second").await.is(201);
}
