//! Subscribing at partners to the keys of their temporary groups that have our groups in them.
//!
//! We do so whether or not any of our members is subscribed, because the subscription is also how
//! the partner learns that someone has left one of our constituents.

use std::collections::HashMap;
use std::sync::Arc;

use metrics::counter;
use tokio_util::sync::CancellationToken;

use super::KeyFeeds;
use super::group::RETRY;
use crate::group::GroupId;
use crate::keys::{KeysUri, Part};
use crate::peer::Peers;
use crate::store;
use crate::subscription::following::Following;
use crate::subscription::inbox::Inbox;

struct Follower<F> {
    feeds: Arc<KeyFeeds>,
    peers: Arc<Peers>,
    subscribe: F,
    followings: HashMap<GroupId, Arc<Following>>,
}

/// Runs until `stopping`. `subscribe` keeps a dialog at the partner until the following is stopped.
pub async fn follow_partners_keys(
    feeds: Arc<KeyFeeds>,
    peers: Arc<Peers>,
    subscribe: impl Fn(Arc<Following>),
    stopping: CancellationToken,
) {
    if !peers.any_takes_subscriptions() {
        return;
    }
    let mut changes = feeds.changes.subscribe();
    let mut follower = Follower { feeds, peers, subscribe, followings: HashMap::new() };
    let following = async {
        loop {
            match follower.update().await {
                Ok(()) => _ = changes.changed().await,
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    };
    stopping.run_until_cancelled(following).await;
    follower.followings.values().for_each(|following| following.stopped.cancel());
}

impl<F: Fn(Arc<Following>)> Follower<F> {
    async fn update(&mut self) -> Result<(), store::Error> {
        let store = self.feeds.hub.service.store.clone();
        let wanted = store.partners_temporary_groups().await?;
        let gone = self.followings.keys().filter(|temporary| !wanted.contains(temporary));
        for temporary in Vec::from_iter(gone.cloned()) {
            self.report_last_epoch(&temporary, store.key_epoch(&temporary).await?);
            self.followings.remove(&temporary).inspect(|following| following.stopped.cancel());
            self.feeds.keys.received.forget(&temporary);
            self.feeds.handle_change(Some(vec![temporary])).await;
        }
        for temporary in wanted {
            let epoch = store.key_epoch(&temporary).await?;
            if self.followings.get(&temporary).is_none_or(|old| old.key_epoch != Some(epoch))
                && self.start(&temporary, epoch)
            {
                self.feeds.handle_change(Some(vec![temporary])).await;
            }
        }
        Ok(())
    }

    /// Replaces any earlier subscription. Returns `false` if we cannot subscribe at that partner.
    fn start(&mut self, temporary: &GroupId, epoch: i64) -> bool {
        let inbox = Arc::<Inbox>::default();
        let Some(following) = self.following(temporary, epoch, inbox.clone()) else { return false };
        if let Some(earlier) = self.followings.insert(temporary.clone(), following.clone()) {
            earlier.stopped.cancel();
        }
        self.feeds.keys.received.expect(temporary, epoch);
        let (feeds, receiver) = (self.feeds.clone(), following.clone());
        tokio::spawn(async move {
            receiver.stopped.run_until_cancelled(receive(&feeds, &receiver, &inbox, epoch)).await;
        });
        (self.subscribe)(following);
        true
    }

    /// Our last mark has gone. If an admin has removed it, the temporary group lives on without our
    /// members, and must get new keys.
    fn report_last_epoch(&self, temporary: &GroupId, epoch: i64) {
        let Some(following) = self.following(temporary, epoch, Arc::default()) else { return };
        (self.subscribe)(following.clone());
        tokio::spawn(async move {
            following.first_outcome.cancelled().await;
            following.stopped.cancel();
        });
    }

    fn following(
        &self,
        temporary: &GroupId,
        epoch: i64,
        inbox: Arc<Inbox>,
    ) -> Option<Arc<Following>> {
        let owner = self.peers.owner_of(temporary.as_identity());
        let owner = owner.filter(|peer| peer.config.sip.is_some())?;
        let uri = KeysUri { group: temporary.clone(), part: Part::All }.at_owner();
        let (us, uris) = (owner.own_identity.clone()?, vec![(uri, temporary.clone())]);
        let mut following = Following::new(owner.clone(), us, uris, inbox, None);
        following.key_epoch = Some(epoch);
        Some(Arc::new(following))
    }
}

/// Opens each report of the partner's.
async fn receive(feeds: &KeyFeeds, following: &Following, inbox: &Inbox, epoch: i64) {
    let mut kms_changes = feeds.keys.kms.changes();
    let mut has_failed = false;
    loop {
        tokio::select! {
            () = inbox.wake.notified() => {}
            // It may have needed a certificate or keys that we have only now.
            _ = kms_changes.changed(), if has_failed => {}
        }
        for (uri, temporary) in &following.uris {
            let (partner, element) = (&following.peer.config, following.look(uri));
            let element = element.map(|(_, xml)| xml);
            let outcome = feeds.keys.receive(temporary, epoch, partner, element).await;
            has_failed = outcome.is_err();
            if let Err(why) = outcome {
                let partner = partner.identity.to_string();
                tracing::error!("cannot use the keys of {temporary} from {partner}: {why}");
                counter!("gms_partner_keys_refused_total", "partner" => partner).increment(1);
            }
            feeds.handle_change(Some(vec![temporary.clone()])).await;
        }
    }
}
