//! The difference between a file and the list that its entry remembers.
//!
//! A member is known by all its identifiers together, and is removed by those that no row of the file has. So someone
//! whose phone number has changed is added with the new one, and only the old number is removed.

use std::collections::{HashMap, HashSet};

use cuttle_records::json::Object;
use cuttle_sdk::audience::Audience;
use cuttle_sdk::target::Trouble;
use cuttle_shared::Result;
use cuttle_shared::memory::{Entry, Fate, Key, Mark, Recall};
use cuttle_shared::model::{MemberObject, Memory};
use cuttle_shared::ports::Bucket;
use futures::StreamExt;

use super::members::{MemberStore, MemberWriter};
use super::removals::RemovalSlices;
use super::survey::{FileRecords, Survey, each_identifier, hash_of, identifiers_of};
use super::worksheet::Worksheet;

#[derive(Default)]
pub(super) struct Difference {
    /// How many the memory has.
    pub members: u64,
    /// The places of the rows that it lacks.
    new_places: Vec<u32>,
    /// Its members that the file lacks, sorted.
    pub absent: Vec<Key>,
    /// Identifiers of absent members that stay on the list, because other rows have them.
    passed_on: HashSet<u64>,
    /// What the memory gets before the first request.
    pub entries: Vec<Entry>,
    /// The keys of the removals that are new.
    pub removal_keys: Vec<Entry>,
    /// With those that an earlier screening has planned.
    pub to_remove: u64,
}

impl Difference {
    /// Marks the file's own rows. A member is sent again if it was accepted before `stale_before`.
    pub(super) async fn find(
        sheet: &mut Worksheet,
        keys: &[Entry],
        recall: &Recall,
        bucket: &dyn Bucket,
        stale_before: u32,
    ) -> Result<Self> {
        let mut difference = Self::default();
        let mut groups = keys.chunk_by(|a, b| a.key == b.key).peekable();
        let mut remembered = recall.entries(bucket);
        while let Some(batch) = remembered.next_batch().await? {
            for member in batch.into_iter().filter(|member| member.at != Entry::GONE) {
                difference.members += 1;
                while let Some(group) = groups.next_if(|group| group[0].key < member.key) {
                    difference.mark_new(sheet, group);
                }
                match groups.next_if(|group| group[0].key == member.key) {
                    Some(group) => mark(sheet, group, (member.at >= stale_before).then_some(member.content)),
                    None => difference.absent.push(member.key),
                }
            }
            tokio::task::yield_now().await;
        }
        for group in groups {
            difference.mark_new(sheet, group);
        }
        difference.new_places.sort_unstable();
        Ok(difference)
    }

    fn mark_new(&mut self, sheet: &mut Worksheet, group: &[Entry]) {
        mark(sheet, group, None);
        // A row that was canceled before this screening is not sent, and may still have to answer for an identifier.
        self.new_places.push(group[0].at);
    }

    /// Goes through the stored members for the absent ones.
    pub(super) async fn plan_removals(
        &mut self,
        sheet: &mut Worksheet,
        survey: &Survey,
        audience: &dyn Audience,
        (store, memory): (&MemberStore<'_>, &Memory),
        slices: &mut RemovalSlices<'_>,
    ) -> Result<()> {
        let mut planned_before = planned_before(sheet);
        let mut unseen: HashSet<Key> = self.absent.iter().copied().collect();
        let mut removed = HashSet::new();
        for object in &memory.members {
            if unseen.is_empty() {
                break;
            }
            for (key, identifiers) in store.read(object).await?.iter().filter(|(key, _)| unseen.remove(key)) {
                if is_kept_by_a_failing_row(identifiers, survey) {
                    continue;
                }
                // It stays in the memory, to be removed with all its identifiers once the file has none of them.
                if audience.removes_whole_people() && is_still_listed(identifiers, survey) {
                    continue;
                }
                let leaving = self.leaving(identifiers, survey, &mut removed);
                if leaving.is_empty() {
                    self.entries.push(Entry { key, content: 0, at: Entry::GONE });
                    continue;
                }
                // From here on it may be off the list, whatever becomes of the request.
                self.entries.push(Entry { key, content: 0, at: Entry::UNSURE });
                self.to_remove += 1;
                let record = audience.member(leaving).to_vec();
                let content = hash_of(&record) as u32;
                match planned_before.remove(&(key, content)) {
                    Some(place) if sheet.is_undecided(place) => sheet.marks[place] = Mark::Send,
                    Some(_) => {}
                    None => {
                        self.removal_keys.push(Entry { key, content, at: sheet.marks.len() as u32 });
                        sheet.marks.push(Mark::Send);
                        slices.add(&record).await?;
                    }
                }
            }
        }
        // Such a member was removed once, and its identifiers are no longer kept.
        self.entries.extend(unseen.into_iter().map(|key| Entry { key, content: 0, at: Entry::GONE }));
        Ok(())
    }

    /// Those of an absent member's identifiers that the file lacks, and that no other removal has.
    fn leaving<'a>(&mut self, identifiers: &'a [u8], survey: &Survey, removed: &mut HashSet<u64>) -> Vec<Object<'a>> {
        let mut leaving = Vec::new();
        for identifier in each_identifier(identifiers) {
            let hash = hash_of(identifier);
            if survey.identifiers.binary_search(&hash).is_ok() {
                self.passed_on.insert(hash);
            } else if !has_value_among(identifier, &survey.of_failing_rows) && removed.insert(hash) {
                leaving.extend(std::str::from_utf8(identifier).ok().and_then(|json| Object::parse(json).ok()));
            }
        }
        leaving
    }

    /// Stores the identifiers of the new members, in a second pass over the slices that have any.
    pub(super) async fn store_new_members(
        &mut self,
        records: &FileRecords<'_>,
        writer: &mut MemberWriter<'_>,
    ) -> Result<(), Trouble> {
        let mut reads =
            records.encode_again(&self.new_places, |_, row, encoder| Some(identifiers_of(encoder.audience()?, &row?)));
        while let Some(members) = reads.next().await {
            for identifiers in members? {
                let key = Key::of(&identifiers);
                writer.add(key, &identifiers).await?;
                if each_identifier(&identifiers).any(|identifier| self.passed_on.contains(&hash_of(identifier))) {
                    // It answers for what is on the list already, even if it is refused itself.
                    self.entries.push(Entry { key, content: 0, at: Entry::UNSURE });
                }
            }
        }
        Ok(())
    }

    /// Copies those of the stored members that are absent or among the file's sorted `keys`, each once. Those of
    /// `unconfirmed_removals` are copied too: after a late refusal they must be removed again.
    pub(super) async fn copy_members(
        &self,
        keys: &[Entry],
        unconfirmed_removals: &[Key],
        objects: &[MemberObject],
        store: &MemberStore<'_>,
        writer: &mut MemberWriter<'_>,
    ) -> Result<()> {
        let mut unconfirmed: HashSet<Key> = unconfirmed_removals.iter().copied().collect();
        let mut is_copied = vec![false; keys.len() + self.absent.len()];
        for object in objects {
            for (key, identifiers) in store.read(object).await?.iter() {
                let in_file = keys.binary_search_by_key(&key, |entry| entry.key).ok();
                let place = in_file.or_else(|| Some(keys.len() + self.absent.binary_search(&key).ok()?));
                let is_wanted = match place {
                    Some(place) => !std::mem::replace(&mut is_copied[place], true),
                    None => unconfirmed.remove(&key),
                };
                if is_wanted {
                    writer.add(key, identifiers).await?;
                }
            }
        }
        Ok(())
    }
}

/// `on_list` is the content that the member was last sent with, if that is recent. Its consent is part of that.
fn mark(sheet: &mut Worksheet, group: &[Entry], mut on_list: Option<u32>) {
    for row in group {
        if sheet.is_undecided(row.place()) {
            sheet.marks[row.place()] = if on_list == Some(row.content) { Mark::Skip } else { Mark::Send };
            on_list = Some(row.content);
        }
    }
}

/// The places of the removals that the file has already and that are not done, by their key and content.
fn planned_before(sheet: &Worksheet) -> HashMap<(Key, u32), usize> {
    let is_undone = |key: &&Entry| key.place() >= sheet.fitness.len() && sheet.past.fates[key.place()] != Fate::Settled;
    sheet.past.keys.iter().filter(is_undone).map(|key| ((key.key, key.content), key.place())).collect()
}

/// Someone whose row has one bad cell is still meant to be on the list. Someone who has opted out is not, even if the
/// row that fails has the same phone number.
fn is_kept_by_a_failing_row(identifiers: &[u8], survey: &Survey) -> bool {
    each_identifier(identifiers).any(|identifier| has_value_among(identifier, &survey.of_failing_rows))
        && !has_opted_out(identifiers, survey)
}

/// Whether a row of the file has one of an absent member's identifiers, and so is taken for the same person.
fn is_still_listed(identifiers: &[u8], survey: &Survey) -> bool {
    let is_in_file = |identifier| survey.identifiers.binary_search(&hash_of(identifier)).is_ok();
    each_identifier(identifiers).any(is_in_file) && !has_opted_out(identifiers, survey)
}

fn has_opted_out(identifiers: &[u8], survey: &Survey) -> bool {
    each_identifier(identifiers).any(|identifier| {
        has_value_among(identifier, &survey.of_suppressed_rows) && !has_value_among(identifier, &survey.of_failing_rows)
    })
}

/// An identifier is `{"kind":"value"}`, or an address, which has no one value.
fn has_value_among(identifier: &[u8], hashes: &HashSet<u64>) -> bool {
    let value = identifier.strip_suffix(b"\"}").and_then(|start| start.rsplit(|byte| *byte == b'"').next());
    !hashes.is_empty() && value.is_some_and(|value| hashes.contains(&hash_of(value)))
}
