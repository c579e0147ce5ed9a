//! The stored records of those who have won the names that we want. After a power cut nobody else remembers them.

use std::time::Duration;

use qspn_core::{Time, wire::overlay::Payload};

use crate::{
    key::KeyId,
    limits::MAX_CLAIMS,
    messages::NameInput,
    name::Name,
    record::{Record, WireRecord, millis},
};

/// A winner's silence is stored in steps of at least this, which is far more than lies between two polls.
const SILENCE_STEP: Duration = Duration::from_secs(600);

/// A lost name, its winner's key, the life of its record, and the steps of that which have passed with no renewal.
pub(crate) type StoredForm = (Name, KeyId, u64, u64);

/// Flash wears, so this leaves out what a winner can change again and again, and what the mesh tells after a restart:
/// its renewals, its restarts and its address. Its silence counts, or a router that restarts often would wait for good.
pub(crate) fn stored_forms(now: Time, winners: &mut dyn Iterator<Item = &Record>) -> Vec<StoredForm> {
    let mut forms = Vec::from_iter(winners.map(|winner| {
        let step = (winner.life / 4).max(millis(SILENCE_STEP));
        (winner.name, KeyId::of(&winner.key), winner.life, millis(winner.elapsed(now)).min(winner.life) / step)
    }));
    tiny_sort::unstable::sort_by_key(&mut forms, |form| form.0);
    forms
}

impl NameInput {
    /// Whether these bytes are those of a [`NameNotice::Store`] that lists lost names, and are undamaged.
    pub fn can_restore(bytes: &[u8]) -> bool {
        let records: Vec<WireRecord> = Payload(bytes.into()).read().unwrap_or_default();
        (1..=MAX_CLAIMS).contains(&records.len())
            && records.into_iter().all(|record| Record::verify_where(Time::ZERO, &|_| true, record).is_some())
    }
}
