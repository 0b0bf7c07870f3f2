//! The change log as server-sent events.

use serde_json::{Value, json};

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Reply, Site};

on_both_stores!(
    changes_stream_to_any_node_and_resume_on_another,
    each_caller_hears_only_of_what_it_may_read,
    a_stream_ends_with_its_token_or_its_node,
);

pub struct Stream {
    response: reqwest::Response,
    buffer: String,
    pub last_id: String,
}

impl Stream {
    pub async fn open(client: &Client) -> Self {
        let response = client.open("/api/v1/changes").await;
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let mut stream = Self::of(response);
        assert_eq!(stream.next().await, Some(json!({})));
        stream
    }

    pub fn of(response: reqwest::Response) -> Self {
        Self { response, buffer: String::new(), last_id: String::new() }
    }

    pub async fn next(&mut self) -> Option<Value> {
        loop {
            while let Some((line, rest)) = self.buffer.clone().split_once('\n') {
                self.buffer = rest.into();
                match line.split_once(": ") {
                    Some(("id", id)) => self.last_id = id.into(),
                    Some(("data", data)) => return Some(serde_json::from_str(data).unwrap()),
                    _ => {}
                }
            }
            let chunk =
                tokio::time::timeout(std::time::Duration::from_secs(60), self.response.chunk());
            self.buffer += &crate::support::text(&chunk.await.unwrap().ok()??);
        }
    }

    /// The next event's group, and its new ETag as the header would have it.
    async fn expect(&mut self, group: &str, new: Option<&Reply>) -> Value {
        let event = self.next().await.unwrap();
        let etag = new.map(|reply| reply.etag().replace('"', ""));
        assert_eq!((&event["group"], &event["new_etag"]), (&json!(uri(group)), &json!(etag)));
        event
    }
}

async fn changes_stream_to_any_node_and_resume_on_another(backend: Backend) {
    let site = Site::new(backend, "").await;
    let (first, second) = (site.start().await, site.start().await);
    let owner = first.owner();
    let created = owner.create("north", &[]).await;
    let mut stream = Stream::open(&owner.at(&second)).await;
    let event = stream.expect("north", Some(&owner.add("north", "a").await)).await;
    assert_eq!(
        [&event["document"], &event["actor"], &event["action"]],
        [&path("north"), OWNER, "put"]
    );
    assert_eq!(event["previous_etag"], created.etag().trim_matches('"'));

    // More than a page of them, and a second break in the middle.
    let mut missed = Vec::new();
    for n in 0..300 {
        missed.push(owner.add("north", &format!("m{}", n % 3)).await);
    }
    for (node, replies) in [(&first, &missed[..10]), (&second, &missed[10..])] {
        stream = Stream::open(&owner.at(node).with("Last-Event-ID", &stream.last_id)).await;
        for reply in replies {
            stream.expect("north", Some(reply)).await;
        }
    }
    for id in ["nonsense", "99999999999", "9:3:", "1:99999999999:", "1_2_x"] {
        let (_, fingerprint) = stream.last_id.split_once('.').unwrap();
        for id in [id, &format!("{id}.{fingerprint}")] {
            owner.with("Last-Event-ID", id).get("/api/v1/changes").await.is(400);
        }
    }
    first.anonymous().get("/api/v1/changes").await.is(401);
}

async fn each_caller_hears_only_of_what_it_may_read(backend: Backend) {
    let gms = Gms::start(backend).await;
    let admin = gms.admin();
    let mut stream = Stream::open(&gms.user(&uri("a"))).await;
    admin.create("secret", &["b"]).await;
    admin.put(LISTS, resource_lists("")).await.is(201);
    stream.expect("north", Some(&admin.create("north", &["a"]).await)).await;
    let event = stream.expect("north", Some(&admin.add("north", "hidden").await)).await;
    assert!(!event.to_string().contains("hidden") && event["actor"].is_null());

    let incident = admin.regroup("incident", &["north"]).await;
    stream.expect("north", Some(&admin.get(&path("north")).await)).await;
    stream.expect("incident", Some(&incident)).await;
    admin.delete(&member_path("north", "a")).await.is(200);
    stream.expect("incident", None).await;
    stream.expect("north", None).await;
    let added = admin.add("north", "a").await;
    stream.expect("incident", Some(&incident)).await;
    stream.expect("north", Some(&added)).await;
    admin.delete(&path("incident")).await.is(200);
    stream.expect("incident", None).await;
    stream.expect("north", Some(&admin.get(&path("north")).await)).await;

    admin.delete(&member_path("north", "a")).await.is(200);
    stream.expect("north", None).await;
    admin.add("north", "c").await.is(201);
    admin.delete(&path("secret")).await.is(200);
    stream.expect("south", Some(&admin.create("south", &["a"]).await)).await;
    admin.delete(&path("south")).await.is(200);
    stream.expect("south", None).await;
}

async fn a_stream_ends_with_its_token_or_its_node(backend: Backend) {
    let mut gms = Gms::start(backend).await;
    let (mut revoked, mut other) =
        (Stream::open(&gms.owner()).await, Stream::open(&gms.admin()).await);
    gms.succeed(&["revoke", OWNER]);
    assert_eq!(revoked.next().await, None);
    gms.terminate();
    assert_eq!(other.next().await, None);
    assert!(gms.exit_status().await.success() && !gms.log().contains("gave up"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_late_commit_is_not_skipped_and_holds_nothing_up() {
    let gms = Gms::with(Backend::Postgres, "store.timeout = '60s'").await;
    let (owner, mut sql) = (gms.owner(), gms.sql().await);
    // Holds back the commit of "slow" once its record has a number.
    let gate = "CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
                    AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
                CREATE TRIGGER gate AFTER INSERT ON changes FOR EACH ROW
                    WHEN (new.path LIKE '%slow') EXECUTE FUNCTION gate();
                SELECT pg_advisory_lock(1)::text";
    sqlx::raw_sql(gate).execute(&mut sql).await.unwrap();
    let mut stream = Stream::open(&owner).await;
    let overtaking = async {
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()";
        let is_held =
            async || sqlx::query_scalar::<_, i64>(waiting).fetch_one(&mut sql).await.unwrap() == 1;
        crate::support::eventually("the commit is held", is_held).await;
        stream.expect("fast", Some(&owner.create("fast", &[]).await)).await;
        drop(sql);
    };
    let (slow, ()) = tokio::join!(owner.create("slow", &[]), overtaking);
    let mut resumed = Stream::open(&owner.with("Last-Event-ID", &stream.last_id)).await;
    stream.expect("slow", Some(&slow)).await;
    resumed.expect("slow", Some(&slow)).await;
}
