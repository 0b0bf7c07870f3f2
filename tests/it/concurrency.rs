//! Racing requests, spread over two nodes so that only the database can keep them in order.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Reply, Site};

on_both_stores!(
    of_16_puts_with_one_if_match_exactly_one_succeeds,
    all_of_64_simultaneous_inserts_are_kept,
    edits_that_share_a_transaction_are_each_kept_once,
    of_racing_claims_to_a_group_id_exactly_one_succeeds,
    a_document_that_is_being_replaced_is_never_absent,
    a_read_on_one_node_sees_the_last_write_on_another,
    a_quota_holds_under_racing_writes,
    of_racing_creations_of_one_document_none_is_refused,
);

pub struct Cluster {
    _nodes: [Gms; 2],
    clients: [Client; 2],
}

impl Cluster {
    pub async fn start(backend: Backend, config: &str) -> Self {
        let site = Site::new(backend, config).await;
        let nodes: [Gms; 2] = tokio::join!(site.start(), site.start()).into();
        let owner = nodes[0].owner();
        Self { clients: [owner.at(&nodes[1]), owner], _nodes: nodes }
    }

    /// The owner, at each node in turn.
    pub fn via(&self, turn: usize) -> &Client {
        &self.clients[turn % 2]
    }
}

pub fn count(replies: &[Reply], status: u16) -> usize {
    replies.iter().filter(|reply| reply.status == status).count()
}

async fn of_16_puts_with_one_if_match_exactly_one_succeeds(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    let mut etag = cluster.via(0).create("north", &[]).await.etag();
    for _ in 0..5 {
        let body = |n| group("north", &[&format!("m{n}")]);
        let put =
            async |n| cluster.via(n).with("If-Match", &etag).put(&path("north"), body(n)).await;
        let replies = join_all((0..16).map(put)).await;
        assert_eq!((count(&replies, 200), count(&replies, 412)), (1, 15));
        let winner = replies.iter().position(|reply| reply.status == 200).unwrap();
        etag = replies[winner].etag();
        assert_eq!(cluster.via(0).get(&path("north")).await.body, body(winner));
    }
}

async fn all_of_64_simultaneous_inserts_are_kept(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    cluster.via(0).create("north", &[]).await;
    let add = async |n| cluster.via(n).add("north", &format!("m{n}")).await.is(201).etag();
    assert_eq!(BTreeSet::from_iter(join_all((0..64).map(add)).await).len(), 64);
    let members = cluster.via(0).get(&path("north")).await.attributes("entry", "uri");
    assert_eq!(BTreeSet::from_iter(members), (0..64).map(|n| uri(&format!("m{n}"))).collect());
}

async fn edits_that_share_a_transaction_are_each_kept_once(backend: Backend) {
    let (cluster, groups) =
        (Cluster::start(backend, "").await, Vec::from_iter((0..15).map(|n| format!("g{n}"))));
    join_all(groups.iter().map(|name| cluster.via(0).create(name, &[]))).await;
    let add =
        async |n: usize| cluster.via(n).add(&groups[n % 15], &format!("m{}", n / 15)).await.is(201);
    join_all((0..90).map(add)).await;
    for name in &groups {
        assert_eq!(cluster.via(1).get(&path(name)).await.attributes("entry", "uri").len(), 6);
    }
    for (query, list, length) in [
        ("history?limit=200", "changes", 105),
        ("groups?member=sip:m5@police.example", "groups", 15),
    ] {
        let page = cluster.via(1).get(&format!("/api/v1/{query}")).await.json();
        assert_eq!(page[list].as_array().unwrap().len(), length);
    }
}

async fn of_racing_claims_to_a_group_id_exactly_one_succeeds(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    let claim = async |n| cluster.via(n).put(&path(&format!("d{n}")), group("north", &[])).await;
    let replies = join_all((0..16).map(claim)).await;
    assert_eq!(count(&replies, 201), 1);
    for reply in replies.into_iter().filter(|reply| reply.status != 201) {
        reply.conflict("uniqueness-failure");
    }
}

async fn a_document_that_is_being_replaced_is_never_absent(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    let versions = [group("north", &["a"]), group("north", &["b", "c"])];
    cluster.via(0).create("north", &["a"]).await;
    let writing = async {
        for turn in 0..60 {
            cluster.via(turn / 2).put(&path("north"), &versions[turn % 2]).await.is(200);
        }
    };
    let read = async |turn: usize| {
        let address = if turn < 2 { path("north") } else { by_id("north") };
        for _ in 0..100_000 {
            assert!(versions.contains(&cluster.via(turn).get(&address).await.is(200).body));
        }
    };
    tokio::select! {
        () = writing => {}
        _ = join_all((0..4).map(read)) => panic!("the writer got no turn"),
    }
}

async fn a_read_on_one_node_sees_the_last_write_on_another(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    // Eight at once, so that their reads share ETag queries.
    join_all((0..8).map(async |n| {
        let name = format!("g{n}");
        cluster.via(n).create(&name, &[]).await;
        for turn in n..n + 15 {
            let written = cluster.via(turn).add(&name, &format!("m{turn}")).await.is(201);
            assert_eq!(cluster.via(turn + 1).get(&by_id(&name)).await.etag(), written.etag());
        }
        cluster.via(n).delete(&path(&name)).await.is(200);
        cluster.via(n + 1).get(&by_id(&name)).await.is(404);
    }))
    .await;
}

async fn a_quota_holds_under_racing_writes(backend: Backend) {
    let cluster = Cluster::start(backend, "limits.documents_per_user = 3").await;
    let put =
        async |n| cluster.via(n).put(&path(&format!("g{n}")), group(&format!("g{n}"), &[])).await;
    let replies = join_all((0..24).map(put)).await;
    assert_eq!((count(&replies, 201), count(&replies, 409)), (3, 21));
}

async fn of_racing_creations_of_one_document_none_is_refused(backend: Backend) {
    let cluster = Cluster::start(backend, "").await;
    for name in (0..30).map(|round| format!("g{round}")) {
        let put = async |n| cluster.via(n).put(&path(&name), group(&name, &[])).await;
        let replies = join_all((0..4).map(put)).await;
        assert_eq!((count(&replies, 201), count(&replies, 200)), (1, 3));
    }
}
