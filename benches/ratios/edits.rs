//! What an edit costs in a large group and in a busy one, against the same in small, quiet ones.

use std::time::Instant;

use crate::support::fixtures::*;
use crate::support::{Backend, Gms};
use crate::wrk::{Load, Request, setting};
use crate::{heading, node, percentiles, start, under, verdict};

const ADDITIONS: usize = 200;

pub async fn run() {
    heading("Edits, on PostgreSQL", &["Case", "Figure", "Target"]);
    let gms = node(Backend::Postgres, "").await;
    let (small, large) =
        (create(&gms, "small", 256, 50).await, create(&gms, "large", 64, 5000).await);
    let loads = [
        replacements(&gms, small.iter().map(|name| (&**name, 25))),
        replacements(&gms, large.iter().map(|name| (&**name, 2500))),
        replacements(&gms, (0..32).map(|number| (&*small[0], number))),
    ];
    let rounds =
        Vec::from_iter((0..setting("BENCH_ROUNDS", 7)).map(|_| loads.each_ref().map(Load::run)));
    share("Replacing a member in groups of 5,000, against groups of 50", &rounds, 1, 0.33);
    share("32 clients in one group, against 256 groups", &rounds, 2, 0.5);

    create(&gms, "huge", 1, 50_000).await;
    let (in_small, in_huge) = (wal(&gms, &small[1]).await, wal(&gms, "huge-0").await);
    let what = format!(
        "WAL to add a member to a group of 50,000, against 50 ({in_huge:.0} and {in_small:.0} bytes)"
    );
    under(&what, in_huge / in_small, 5.0, "times");
    cold_reads().await;
}

fn member(number: usize) -> String {
    format!("unit-{number:05}")
}

/// About 200 bytes.
fn full_entry(number: usize, note: &str) -> String {
    let noise = (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40;
    let settings = gi("user-priority", "3") + &gi("participant-type", "unit");
    let uri = uri(&member(number));
    format!(
        "<entry uri=\"{uri}\"><rl:display-name>{note} {noise:06x}</rl:display-name>{settings}</entry>"
    )
}

pub fn full_group(name: &str, members: usize) -> String {
    let list: String = (0..members).map(|n| full_entry(n, "Patrol unit:") + "\n").collect();
    group_of(name, &format!("<list>\n{list}</list>{SERVICES}"))
}

async fn create(gms: &Gms, prefix: &str, count: usize, members: usize) -> Vec<String> {
    let (owner, names) = (gms.owner(), Vec::from_iter((0..count).map(|n| format!("{prefix}-{n}"))));
    for name in &names {
        owner.put(&path(name), full_group(name, members)).await.is(201);
    }
    names
}

/// Each of `targets` is a group's name and a member's number.
fn replacements<'a>(gms: &Gms, targets: impl Iterator<Item = (&'a str, usize)>) -> Load {
    let authorization = format!("Bearer {}", gms.succeed(&["token", OWNER]));
    let request = |(group, number)| Request {
        path: format!("/xcap-root/{}", member_path(group, &member(number))),
        headers: vec![
            ("Authorization", authorization.clone()),
            ("Content-Type", "application/xcap-el+xml".into()),
        ],
        body: full_entry(number, "SERIAL"),
    };
    Load {
        origin: gms.origin.clone(),
        method: "PUT",
        requests: targets.map(request).collect(),
        seconds: setting("BENCH_SECONDS", 3),
        ..Load::default()
    }
}

/// Prints the median round, by the rate of one of its loads as a share of the first.
fn share(what: &str, rounds: &[[f64; 3]], load: usize, target: f64) {
    let mut rounds = rounds.to_vec();
    rounds.sort_by(|a, b| (a[load] / a[0]).total_cmp(&(b[load] / b[0])));
    let median = rounds[rounds.len() / 2];
    let (rate, usual) = (median[load], median[0]);
    let verdict = verdict(rate / usual >= target);
    println!(
        "| {what} ({rate:.0} and {usual:.0} a second) | {:.2} | {target}: {verdict} |",
        rate / usual
    );
}

/// The bytes of WAL that adding one member takes, on average.
async fn wal(gms: &Gms, group: &str) -> f64 {
    let (owner, mut sql) = (gms.owner(), gms.sql().await);
    let mut position = async || -> i64 {
        let query = sqlx::query_scalar("SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint");
        query.fetch_one(&mut sql).await.unwrap()
    };
    let before = position().await;
    for number in 60_000..60_000 + ADDITIONS {
        owner
            .put(&member_path(group, &member(number)), full_entry(number, "Recruit"))
            .await
            .is(201);
    }
    (position().await - before) as f64 / ADDITIONS as f64
}

/// Compares groups that have nearly as many stored edits as they can with groups that have none.
async fn cold_reads() {
    let gms = node(Backend::Postgres, "").await;
    let (whole, edited) =
        (create(&gms, "whole", 8, 5000).await, create(&gms, "edited", 8, 5000).await);
    let (owner, edits) = (gms.owner(), full_group("edited", 5000).len() / 2048 - 2);
    let edit = async |name: &String| {
        for number in (0..edits).map(|n| n * 7919 % 5000) {
            owner
                .put(&member_path(name, &member(number)), full_entry(number, "Second watch"))
                .await
                .is(200);
        }
    };
    futures_util::future::join_all(edited.iter().map(edit)).await;
    let count = sqlx::query_scalar::<_, i64>("SELECT count(*) FROM edits");
    assert_eq!(count.fetch_one(&mut gms.sql().await).await.unwrap() as usize, 8 * (edits + 1));

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..5 {
        let cold = start(&gms.site).await;
        let owner = owner.at(&cold);
        for pair in whole.iter().zip(&edited) {
            for (name, times) in [pair.0, pair.1].into_iter().zip(&mut times) {
                let began = Instant::now();
                owner.get(&path(name)).await.is(200);
                times.push(began.elapsed());
            }
        }
    }
    let [whole, edited] = times.map(|times| percentiles(times)[0]);
    let what = format!(
        "An uncached read of 5,000 members after {edits} edits, against none ({edited:.1} and {whole:.1} ms)"
    );
    under(&what, edited / whole, 2.0, "times");
}
