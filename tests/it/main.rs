//! Integration tests: real `gms` processes, reached over real sockets.

// A failed assumption in a helper should stop the test, as one in the test itself does.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

/// Runs each `async fn(Backend)` once on each store. A function left out is dead code, which
/// fails the build.
macro_rules! on_both_stores {
    (needs $program:literal: $($test:ident),+ $(,)?) => {
        $(on_both_stores!(@one $test #[ignore = $program]);)+
    };
    ($($test:ident),+ $(,)?) => { $(on_both_stores!(@one $test);)+ };
    (@one $test:ident $(#[$ignore:meta])?) => {
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            $(#[$ignore])?
            async fn sqlite() {
                super::$test($crate::support::Backend::Sqlite).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL; use tests/run"]
            async fn postgres() {
                super::$test($crate::support::Backend::Postgres).await;
            }
        }
    };
}

mod support;

mod access;
mod api;
mod bad_input;
mod blocks;
mod busy_group;
mod changes;
mod check;
mod compression;
mod concurrency;
mod conditional;
mod config;
mod configuration;
mod console;
mod console_pages;
mod deployment;
mod digest;
mod documents;
mod drills;
mod edit;
mod edit_commands;
mod groups;
mod http2;
mod identity_server;
mod keys;
mod large_documents;
mod lifecycle;
mod load;
mod log;
mod masters;
mod nodes;
mod openapi;
mod overload;
mod partners;
mod peer_faults;
mod readme;
mod regroup;
mod resumption;
mod roll_call;
mod rosters;
mod several_identities;
mod sip;
mod sipp;
mod start_up;
mod subscriptions;
mod tls;
mod tokens;
mod transfer;
mod upgrade;
mod usages;
mod validation;
