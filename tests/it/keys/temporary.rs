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
