//! What changes between 10,000 groups and 100,000, of 50 members each.

use std::time::{Duration, Instant};

use sqlx::AssertSqlSafe;

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Site};
use crate::{heading, memory, percentiles, start, under};

pub async fn run() {
    heading(
        "100,000 groups with 5 million memberships, on PostgreSQL",
        &["Case", "Figure", "Target"],
    );
    let (small, large) = (filled(10_000).await, filled(100_000).await);
    let began = Instant::now();
    let large = start(&large).await;
    large.anonymous().get("/readyz").await.is(200);
    under("Ready after", began.elapsed().as_secs_f64() * 1e3, 2000.0, "ms");

    let small = start(&small).await;
    let nodes = [(small.admin(), 10_000), (large.admin(), 100_000)];
    let (mut by_id_times, mut of_user_times) = ([vec![], vec![]], [vec![], vec![]]);
    for turn in 0..3000 {
        for (side, (admin, groups)) in nodes.iter().enumerate() {
            // A step that is prime, so that no group is read twice.
            let number = turn * 7919 % groups;
            by_id_times[side].push(timed(admin, &by_id(&format!("g{number}")), "</group>").await);
            let path = format!("/api/v1/groups?member={}", uri(&format!("u{}-7", number / 5)));
            of_user_times[side].push(timed(admin, &path, &uri(&format!("g{number}"))).await);
        }
    }
    for (what, times) in
        [("An uncached read by ID", by_id_times), ("The groups of a user", of_user_times)]
    {
        let [before, after] = times.map(|samples| percentiles(samples)[0]);
        under(&format!("{what}: {after:.2} ms, against 10,000 groups"), after / before, 2.0, "×");
    }

    let (admin, _) = &nodes[1];
    let began = Instant::now();
    let read_some = async |first: usize| {
        for number in (first..100_000).step_by(32) {
            admin.get(&by_id(&format!("g{number}"))).await.is(200);
        }
    };
    futures_util::future::join_all((0..32).map(read_some)).await;
    println!(
        "| Every group read once, by 32 clients | {:.0} a second | |",
        1e5 / began.elapsed().as_secs_f64()
    );
    under("Peak resident memory after that", memory(&large, "VmHWM") / 1024.0, 512.0, "MiB");
    let size = sqlx::query_scalar("SELECT pg_database_size(current_database()) / 1048576");
    let size: i64 = size.fetch_one(&mut large.sql().await).await.unwrap();
    println!("| The database, without history | {size} MiB | |");
}

async fn timed(client: &Client, path: &str, expected: &str) -> Duration {
    let began = Instant::now();
    client.get(path).await.is(200).says(expected);
    began.elapsed()
}

/// One group is stored, and copied in SQL. Each user is in five groups.
async fn filled(groups: usize) -> Site {
    let site = Site::new(Backend::Postgres, "").await;
    let entry = |n| {
        let settings = gi("user-priority", "3") + &gi("participant-type", "first responder");
        let name = format!("<rl:display-name>Patrol unit {n}</rl:display-name>");
        format!("<entry uri=\"{}\">{name}{settings}</entry>\n", uri(&format!("uUSER-{n}")))
    };
    let list: String = (0..50).map(entry).collect();
    let model = group_of("gGROUP", &format!("<list>{list}</list>{SERVICES}"));
    start(&site).await.admin().put(&path("gGROUP"), model).await.is(201);
    let copy = format!(
        "INSERT INTO documents (id, path, xui, owner, group_id, etag, size, modified_at, body)
         OVERRIDING SYSTEM VALUE
         SELECT n + 2, replace(path, 'GROUP', n::text), xui, owner, replace(group_id, 'GROUP', n::text),
                md5(n::text), size, modified_at,
                convert_to(replace(replace(convert_from(body, 'UTF8'), 'GROUP', n::text), 'USER', (n / 5)::text), 'UTF8')
         FROM documents, generate_series(0, {groups} - 1) AS n;
         SET session_replication_role = replica;
         INSERT INTO members SELECT n + 2, replace(member, 'USER', (n / 5)::text)
         FROM members, generate_series(0, {groups} - 1) AS n ORDER BY 1"
    );
    let mut sql = site.sql().await;
    for statement in [copy, "VACUUM ANALYZE".into(), "CHECKPOINT".into()] {
        sqlx::raw_sql(AssertSqlSafe(statement)).execute(&mut sql).await.unwrap();
    }
    site
}
