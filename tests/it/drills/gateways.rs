//! What stands between two servers, or between a server and its clients.

use crate::support::Behaviour::Status;
use crate::support::fixtures::*;
use crate::support::{Backend, Gms, ScriptedPeer, Step, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn a_gateways_404_does_not_end_a_clean_up() {
    let (peer, engine) = (ScriptedPeer::start().await, "sip:engine@fire.example");
    let gms = Gms::with(Backend::Sqlite, &peer.config("retry = '20ms'\nmax_retry = '50ms'")).await;
    let admin = gms.admin();
    admin.regroup("incident", &[engine]).await.is(200);
    let is_pending_because = async |why: &str| {
        eventually(why, async || admin.cleanups().await[0].to_string().contains(why)).await;
    };

    peer.on(Step::Delete, engine, Status(404));
    peer.on(Step::Read, engine, Status(404));
    admin.delete(&path("incident")).await.is(200);
    is_pending_because("cannot be read").await;
    peer.on(Step::Read, engine, Status(200));
    is_pending_because("not a group").await;
    // The peer comes back between the DELETE and the GET.
    peer.behave_at(Step::Read, engine);
    is_pending_because("still has the mark").await;

    peer.script().marks.clear();
    admin.cleaned_up().await;
}
