//! Labelling a key from a reference table: by the same key, else by a vote of the nearest.

mod cache;
mod reference;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use cache::{LoadError, current_reference};
pub(crate) use reference::Columns;
use reference::{Entry, LONGEST_KEY, Place, Reference, normal, signature};

/// How many answers for inexact keys one look-up remembers.
const MOST_REMEMBERED: usize = 100_000;

pub(crate) struct Lookup {
    reference: Arc<Reference>,
    /// Edits; below 1, a share of the key's length.
    max_distance: f64,
    neighbours: usize,
    /// For each inexact key, an entry that has the label which won.
    found: Mutex<HashMap<String, Option<Place>>>,
}

/// The edit distance to an entry's key, if it is at most `limit`.
fn distance(entry: Entry<'_>, key: &[char], limit: usize, row: &mut Vec<usize>) -> Option<usize> {
    row.clear();
    row.extend(0..=key.len());
    for (i, from) in entry.key_characters().enumerate() {
        // A cell that is further than `limit` from the diagonal is over the limit, whatever it holds.
        let band = i.saturating_sub(limit)..key.len().min(i + 1 + limit);
        let mut diagonal = std::mem::replace(&mut row[band.start], i + 1);
        let mut least = i + 1;
        for j in band {
            let cost = (diagonal + usize::from(from != key[j])).min(row[j] + 1).min(row[j + 1] + 1);
            diagonal = std::mem::replace(&mut row[j + 1], cost);
            least = least.min(cost);
        }
        if least > limit {
            return None;
        }
    }
    Some(row[key.len()]).filter(|distance| *distance <= limit)
}

impl Lookup {
    pub(crate) fn new(reference: Arc<Reference>, max_distance: f64, neighbours: usize) -> Self {
        Self { reference, max_distance, neighbours: neighbours.max(1), found: Mutex::default() }
    }

    pub(crate) fn label(&self, key: &str) -> Option<&str> {
        let key = normal(key);
        let place = self.reference.find(&key).or_else(|| {
            let mut found = self.found.lock().unwrap_or_else(PoisonError::into_inner);
            if found.len() > MOST_REMEMBERED {
                found.clear();
            }
            *found.entry(key).or_insert_with_key(|key| self.winner(&self.nearest(key)))
        });
        Some(self.reference.entry(place?).label())
    }

    /// By distance, and then by key.
    fn nearest(&self, key: &str) -> Vec<Place> {
        let characters: Vec<char> = key.chars().collect();
        let length = characters.len();
        let mut limit = if self.max_distance < 1.0 {
            self.max_distance * length as f64
        } else {
            self.max_distance.min(LONGEST_KEY as f64)
        } as usize;
        let ours = signature(key);
        let mut nearest = Vec::<(usize, &str, Place)>::new();
        let mut row = Vec::new();
        for key_length in length.saturating_sub(limit)..=(length + limit).min(LONGEST_KEY) {
            let keys = self.reference.keys_of_length(key_length);
            for (at, theirs) in keys.signatures.iter().enumerate() {
                let may_be_near = (ours & !theirs).count_ones() as usize <= 2 * limit
                    && (theirs & !ours).count_ones() as usize <= 2 * limit;
                if may_be_near && let Some(distance) = distance(keys.entry(at), &characters, limit, &mut row) {
                    nearest.push((distance, keys.entry(at).key(), Place { key_length, at }));
                    nearest.sort_unstable();
                    nearest.truncate(self.neighbours);
                    limit = if nearest.len() == self.neighbours { nearest[self.neighbours - 1].0 } else { limit };
                }
            }
        }
        nearest.into_iter().map(|(_, _, place)| place).collect()
    }

    /// The first voter for the label with the most votes. A tie goes to the label that was voted for first.
    fn winner(&self, voters: &[Place]) -> Option<Place> {
        let label = |place: &Place| self.reference.entry(*place).label();
        let mut votes = HashMap::<&str, u32>::new();
        for voter in voters {
            *votes.entry(label(voter)).or_default() += 1;
        }
        voters.iter().rev().max_by_key(|voter| votes[label(voter)]).copied()
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::collections::BTreeMap;

    use super::*;

    fn lookup(reference: &str, max_distance: f64, neighbours: usize) -> Lookup {
        let columns = Columns { key: "payee".into(), label: "category".into() };
        let file = reference::ReferenceText { name_in_folder: None, text: reference.into() };
        Lookup::new(Reference::parse(vec![file], &columns).unwrap().into(), max_distance, neighbours)
    }

    #[test]
    fn an_exact_key_takes_its_most_frequent_label_and_others_are_voted_on() {
        let reference = "Payee;Category\nShop 1;Gifts\nshop  1;Food\nSHOP 1;Food\nShop 22;Tools\nShop 23;Tools\nRail;Travel\nBlank;\n";
        let lookup = lookup(reference, 2.0, 3);
        let expected = [Some("Food"), Some("Tools"), Some("Travel"), None, None];
        assert_eq!(["Shop 1", "Shop 2", "Rails", "Airline", "Blank"].map(|key| lookup.label(key)), expected);
    }

    #[test]
    fn tabs_and_overlong_keys_do_not_confuse_a_key_with_its_label() {
        let long = "é".repeat(LONGEST_KEY);
        let lookup = lookup(&format!("payee,category\na\tb,c\td\n{long}x,long\n"), 0.0, 1);
        assert_eq!(["A B", "a", &format!("{long}y")].map(|key| lookup.label(key)), [Some("c\td"), None, Some("long")]);
    }

    fn most_frequent<'a>(labels: &[&'a str]) -> Option<&'a str> {
        labels.iter().copied().min_by_key(|label| Reverse(labels.iter().filter(|other| *other == label).count()))
    }

    #[test]
    fn every_answer_is_that_of_comparing_with_every_row() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut word = |longest: usize| -> String {
            (0..random.usize(1..=longest)).map(|_| random.choice(['a', 'b', 'é', '語']).unwrap()).collect()
        };
        let rows: Vec<_> = (0..600).map(|_| (word(9), word(1))).collect();
        let reference: String = rows.iter().map(|(key, label)| format!("{key},{label}\n")).collect();
        let mut labels = BTreeMap::<&str, Vec<&str>>::new();
        for (key, label) in &rows {
            labels.entry(key).or_default().push(label);
        }
        for neighbours in [1, 4] {
            let lookup = lookup(&format!("payee,category\n{reference}"), 2.0, neighbours);
            for query in (0..200).map(|_| word(11)) {
                let mut near: Vec<_> = labels.keys().map(|key| (strsim::levenshtein(key, &query), *key)).collect();
                near.retain(|(distance, _)| *distance <= 2);
                near.sort_unstable();
                near.truncate(if labels.contains_key(&*query) { 1 } else { neighbours });
                let votes: Vec<_> = near.iter().filter_map(|(_, key)| most_frequent(&labels[key])).collect();
                assert_eq!(lookup.label(&query), most_frequent(&votes), "{query}");
            }
        }
    }
}
