//! Every outcome of a message. docs/mapping-system.md says what each means.

macro_rules! counters {
    ($($name:ident,)*) => {
        /// Spelt as in `xtr show counters`.
        #[allow(non_camel_case_types)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($name,)*
        }

        const NAMES: &[&str] = &[$(stringify!($name),)*];
    };
}

counters! {
    requests,
    requests_forwarded,
    replies_positive,
    replies_negative,
    registers,
    registers_acknowledged,
    inquiries,
    refusals_sent,
    registrations_changed,
    registrations_refreshed,
    registrations_withdrawn,
    registrations_expired,
    registrations_revoked,
    rejected_no_site,
    rejected_authentication,
    rejected_replay,
    rejected_stale_version,
    rejected_over_limit,
    subscriptions_accepted,
    subscriptions_ended,
    subscriptions_expired,
    subscriptions_unacknowledged,
    subscriptions_without_key,
    subscriptions_replayed,
    subscriptions_over_limit,
    publications,
    moves_notified,
    notifies,
    notifies_acknowledged,
    notifies_repeated,
    notifies_unacknowledged,
    notifies_not_retried,
    passed_to_router,
    store_writes,
    store_failures,
    store_rows_unreadable,
    dropped_malformed,
    dropped_not_for_a_server,
    dropped_no_reply_address,
    dropped_rate_limited,
    dropped_lisp_sec_key,
    dropped_not_subscribed,
    dropped_unexpected_ack,
    dropped_key_removed,
    dropped_too_long,
    dropped_acknowledgement_queue_full,
    dropped_router_queue_full,
    dropped_send_failed,
    dropped_receive_failed,
}

/// A count for each [`Counter`].
pub struct Counters([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Counters {
    pub(crate) fn add(&mut self, counter: Counter) {
        self.add_many(counter, 1);
    }

    pub(crate) fn add_many(&mut self, counter: Counter, count: usize) {
        self.0[counter as usize] += count as u64;
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0)
    }
}
