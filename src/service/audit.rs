//! Records refused writes in the audit log. A write that succeeds is recorded by its own commit.

use super::{Error, Service, Target};
use crate::auth::Caller;
use crate::store::Action;

impl Service {
    /// Puts the outcome of a write or a regroup in the audit log if it is a refusal.
    pub async fn record_if_refused<T>(
        &self,
        caller: &Caller,
        action: Action,
        target: &Target,
        outcome: Result<T, Error>,
    ) -> Result<T, Error> {
        let Err(refusal) = &outcome else { return outcome };
        if !matches!(refusal, Error::Store(_) | Error::NotFound(_)) {
            metrics::counter!("gms_refusals_total", "action" => action.name()).increment(1);
            let (node, reason) =
                (target.node.as_ref().map(ToString::to_string), refusal.explanation());
            let recording = self.store.record_refusal(
                &caller.identity,
                action,
                &target.document,
                node.as_deref(),
                &reason,
            );
            if let Err(error) = recording.await {
                tracing::warn!("cannot record a refusal ({reason}): {error}");
            }
        }
        outcome
    }
}
