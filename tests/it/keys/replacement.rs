//! When a group's key is replaced, and who gets the new one.

use std::collections::HashSet;
use std::time::Duration;

use super::*;

on_both_stores!(
    leaving_by_any_route_replaces_the_key_on_every_node,
    a_node_that_knows_nothing_of_keys_still_ends_them,
    an_operator_replaces_one_groups_key_or_all,
    whoever_leaves_amid_races_never_holds_the_key_that_is_current_afterwards,
    a_planned_replacement_is_announced_and_then_takes_over,
);

async fn leaving_by_any_route_replaces_the_key_on_every_node(backend: Backend) {
    let site = site(backend, "").await;
    let (gms, other) = (site.start().await, site.start().await);
    let admin = gms.admin();
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    admin.create("north", &["stays"]).await;
    let history = admin.get("/api/v1/history").await.json();
    let mut stays = Holder::new(&other, "stays", "north").await;

    for route in ["element", "document", "attribute", "import", "restore"] {
        admin.add("north", "leaves").await.is(201);
        let mut leaves = Holder::new(&gms, "leaves", "north").await;
        let old = stays.gmk();
        assert_eq!(leaves.gmk().id, old.id);
        match route {
            "element" => _ = admin.delete(&member_path("north", "leaves")).await.is(200),
            "document" => _ = admin.put(&path("north"), group("north", &["stays"])).await.is(200),
            "attribute" => {
                let second = node("north", "list/entry[2]/@uri");
                admin.put(&second, format!("\"{}\"", uri("another"))).await.is(200);
            }
            "import" => {
                gms.write("north.xml", group("north", &["stays"]));
                gms.succeed(&["import", "north.xml", "--server", &gms.origin, "--token", &token]);
            }
            _ => {
                let first = &history["changes"][0]["id"];
                post(&admin, &format!("history/{first}/restore")).await.is(200);
            }
        }
        let new = stays.next().await.gmk();
        assert!(new.id != old.id && new.activation > old.activation, "{route}");
        assert!(new.activation <= SystemTime::now(), "{route}");
        leaves.is_shut_out().await;
    }
}

/// It stands for an earlier release too, and for a crash just after the commit.
async fn a_node_that_knows_nothing_of_keys_still_ends_them(backend: Backend) {
    let mut gms = start(backend).await;
    gms.owner().create("north", &["stays", "leaves"]).await;
    let old = Holder::new(&gms, "leaves", "north").await.gmk();
    gms = gms.restart().await;
    assert_eq!(Holder::new(&gms, "stays", "north").await.gmk().id, old.id);

    gms.write("gms.toml", "");
    gms = gms.restart().await;
    gms.owner().delete(&member_path("north", "leaves")).await.is(200);
    gms.write("gms.toml", format!("{SETTINGS}[keys]\n{FILES}"));
    gms = gms.restart().await;
    let new = Holder::new(&gms, "stays", "north").await.gmk();
    assert_ne!(new.open(&gms, "stays").key, old.open(&gms, "leaves").key);

    // A group that is made again under the same ID is another group.
    gms.owner().delete(&path("north")).await.is(200);
    gms.owner().create("north", &["stays"]).await;
    assert_ne!(Holder::new(&gms, "stays", "north").await.gmk().id, new.id);
}

async fn an_operator_replaces_one_groups_key_or_all(backend: Backend) {
    let site = site(backend, "").await;
    let (gms, other) = (site.start().await, site.start().await);
    gms.owner().create("north", &["a"]).await;
    gms.owner().create("south", &["a"]).await;
    let mut north = Holder::new(&other, "a", "north").await;
    let mut south = Holder::new(&other, "a", "south").await;
    let token = gms.succeed(&["token", ADMIN, "--role", "admin"]);
    let login = ["--server", &gms.origin, "--token", &token];
    let run = |args: &[&str]| gms.succeed(&[args, &login].concat());

    let (old, printed) = (north.gmk(), run(&["rekey", &uri("north")]));
    let new = north.next().await.gmk();
    assert!(new.id != old.id && printed.starts_with(&format!("GMK {}", new.id)), "{printed}");
    assert_eq!(run(&["keys", "show", &uri("north")]), printed);
    assert!(run(&["keys", "show", &uri("south")]).contains(&south.gmk().id));

    run(&["rekey", "--all"]);
    for holder in [&mut north, &mut south] {
        let old = holder.gmk();
        assert_ne!(holder.next().await.gmk().id, old.id);
    }
    let unknown = uri("unknown");
    assert!(gms.fail(&[&["rekey", &unknown][..], &login].concat()).contains("(404)"));
}

async fn whoever_leaves_amid_races_never_holds_the_key_that_is_current_afterwards(
    backend: Backend,
) {
    let site = site(backend, "").await;
    let nodes = [site.start().await, site.start().await];
    let owner = nodes[0].owner();
    let churn = async |name: &str| {
        owner.create(name, &["stays"]).await;
        let listing = format!("/api/v1/groups/{}/keys", uri(name));
        for round in 0..4 {
            owner.add(name, "leaves").await.is(201);
            let mut radio = Radio::new(&nodes[round % 2], &uri("leaves")).await;
            // The first report, and the drawing of a key for it, race with the removal.
            radio.ask(&[&keys_of(name)]).await.is(200);
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..30))).await;
            owner.delete(&member_path(name, "leaves")).await.is(200);
            let current = owner.at(&nodes[1]).get(&listing).await.json()["keys"][0]["id"].clone();
            let mut held = HashSet::new();
            while let Some(keys) = keys_in(&radio.notified().await) {
                held.extend(keys.into_iter().map(|key| key.id));
            }
            assert!(!held.contains(current.as_str().unwrap()), "{current} is among {held:?}");
        }
    };
    tokio::join!(churn("north"), churn("south"), churn("east"));
}

async fn a_planned_replacement_is_announced_and_then_takes_over(backend: Backend) {
    let gms = site(backend, "lifetime = '16s'").await.start().await;
    gms.owner().create("north", &["a"]).await;
    let mut a = Holder::new(&gms, "a", "north").await;
    let first = a.gmk();

    let both = a.next().await.keys.clone().unwrap();
    let [current, successor] = &both[..] else { panic!("{both:?}") };
    assert_eq!(current.id, first.id);
    assert_eq!(successor.activation, first.activation + Duration::from_secs(16));

    assert_eq!(a.next().await.gmk().id, successor.id);
    assert!(successor.activation <= SystemTime::now());
    assert_eq!(a.gmk().open(&gms, "a"), successor.open(&gms, "a"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_was_announced_to_someone_who_then_leaves_is_outranked() {
    let gms = site(Backend::Sqlite, "lifetime = '40s'").await.start().await;
    let owner = gms.owner();
    owner.create("north", &["stays", "leaves"]).await;
    let mut stays = Holder::new(&gms, "stays", "north").await;
    let known = stays.next().await.keys.clone().unwrap();
    owner.delete(&member_path("north", "leaves")).await.is(200);

    stays.new_key("GMK", Some(&known[0])).await;
    while stays.places().len() < 2 {
        stays.next().await;
    }
    let keys = stays.keys.unwrap();
    assert!(keys.iter().all(|new| known.iter().all(|old| old.id != new.id)));
    assert!(keys[1].activation > known[1].activation, "{keys:?} {known:?}");

    // Radios keep what was announced even if the group is deleted and made again.
    owner.delete(&path("north")).await.is(200);
    owner.create("north", &["new"]).await;
    let mut new = Holder::new(&gms, "new", "north").await;
    while new.keys.iter().flatten().all(|key| key.activation <= keys[1].activation) {
        new.next().await;
    }
    assert!(
        new.keys.unwrap().last().unwrap().activation < keys[1].activation + Duration::from_secs(20)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn openmcx_gets_one_key_in_each_notify() {
    let gms = site(Backend::Sqlite, "lifetime = '40s'\ndialect = 'openmcx'").await.start().await;
    gms.owner().create("north", &["early", "late"]).await;
    let mut early = Holder::new(&gms, "early", "north").await;
    let first = early.gmk();
    assert_eq!(early.next().await.places(), ["GMK"]);
    assert!(early.gmk().activation > first.activation);

    let mut late = Holder::new(&gms, "late", "north").await;
    assert_eq!((late.places().len(), &late.gmk().id), (1, &first.id));
    assert_eq!(late.next().await.places(), ["GMK"]);
    assert_eq!(late.gmk().id, early.gmk().id);
    // It may have missed the current key, and refreshed for that reason.
    assert_eq!(keys_in(&late.radio.subscribe(&[]).await).unwrap()[0].id, first.id);
}
