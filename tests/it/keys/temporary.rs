//! The keys of a temporary group within one agency.

use super::*;

on_both_stores!(its_key_is_in_both_places_and_follows_its_constituents);

async fn its_key_is_in_both_places_and_follows_its_constituents(backend: Backend) {
    let site = site(backend, "").await;
    let (gms, other) = (site.start().await, site.start().await);
    let (admin, regrouped) = (gms.admin(), format!("GMK {}", uri("incident")));
    admin.create("north", &["a", "leaves"]).await;
    admin.create("south", &["b"]).await;
    let mut early = Holder::new(&gms, "a", "incident").await;
    assert!(early.keys.is_none());
    let mut south = Holder::new(&other, "b", "south").await;
    let own = south.gmk();

    admin.regroup("incident", &["north", "south"]).await.is(200);
    let first = early.next().await.gmk();
    let opened = south.next().await.at(&regrouped).unwrap().open(&gms, "b");
    assert_eq!(first.open(&gms, "a"), opened);
    assert!(opened.facts.contains(&uri("incident")) && first.id != own.id);

    // Nobody follows `north` on the other node.
    let mut leaves = Holder::new(&gms, "leaves", "incident").await;
    admin.delete(&member_path("north", "leaves")).await.is(200);
    let second = south.new_key(&regrouped, Some(&first)).await;
    assert_eq!((early.next().await.gmk().id, south.gmk().id), (second.id.clone(), own.id.clone()));
    leaves.is_shut_out().await;

    post(&admin, &format!("groups/{}/rekey", uri("incident"))).await.is(200);
    let third = south.new_key(&regrouped, Some(&second)).await;
    assert_eq!((early.next().await.gmk().id, south.gmk().id), (third.id.clone(), own.id));

    admin.delete(&path("incident")).await.is(200);
    early.is_shut_out().await;
    assert_eq!(south.next().await.places(), ["GMK"]);
    admin.regroup("incident", &["south"]).await.is(200);
    assert_ne!(south.next().await.at(&regrouped).unwrap().id, third.id);
}

#[tokio::test(flavor = "multi_thread")]
async fn its_keys_go_before_routine_ones() {
    const CROWD: usize = 150;
    let gms = start(Backend::Sqlite).await;
    let admin = gms.admin();
    let names = Vec::from_iter((0..CROWD).map(|number| format!("group-{number}")));
    for name in &names {
        admin.create(name, &["crowd"]).await;
    }
    admin.create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "incident").await;
    let entries = Vec::from_iter(names.iter().map(|name| keys_of(name)));
    let mut crowd = Radio::new(&gms, &uri("crowd")).await.over_tcp(&gms).await;
    crowd.ask(&Vec::from_iter(entries.iter().map(String::as_str))).await.is(200);
    let queued = async || metric(&gms, "gms_key_messages_queued").await;
    crate::support::eventually("the workers are behind", async || queued().await > 60.0).await;

    admin.regroup("incident", &["north"]).await.is(200);
    a.new_key("GMK", None).await;
    assert!(queued().await > 0.0, "the temporary group's key has waited for all the others");
}
