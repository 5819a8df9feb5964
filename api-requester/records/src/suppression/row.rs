//! Whom a row is about. It is read apart from the row's mapping, which may fail, or leave an identifier out.

use std::cell::Cell;

use phonenumber::country::Id;

use super::header::Holds;
use crate::cell::context::Context;
use crate::cell::convert::convert;
use crate::cell::locale::Locale;
use crate::cell::spellings::{IdentifierKind, add_fingerprints, bare, region_of, unchecked_phone_fingerprints};
use crate::cells::{Cells, cells};
use crate::json::Json;
use crate::kind::{Identifier, Type, Vendor};
use crate::source::Source;
use crate::vocabulary::meaning::Meaning;

/// A record is refused below this depth, but JSON in a cell's text is not.
const DEEPEST: usize = 64;

struct Found<'a> {
    kind: IdentifierKind,
    text: String,
    locale: &'a Locale,
}

/// The identifiers of one row.
struct Person<'a> {
    source: &'a Source,
    identifiers: Vec<Found<'a>>,
    countries: Vec<String>,
}

/// Whether the entry heeds a list, and that has any of the row's identifiers.
pub(crate) fn is_listed(source: &Source, index: u32, cells: &Cells<'_>) -> bool {
    let Some(heeded) = &source.input.suppression else { return false };
    let person = Person::of(source, cells);
    let mut fingerprints = Vec::new();
    for Found { kind, text, locale } in &person.identifiers {
        let Some(text) = bare(text) else { continue };
        let regions = || person.regions(index, locale.phone_region.or(heeded.region));
        let added = add_fingerprints(&text, *kind, &regions, &mut fingerprints);
        if *kind == IdentifierKind::Phone && (added.is_err() || locale.phone_region.is_none()) {
            fingerprints.extend(unchecked_phone_fingerprints(&text));
        }
    }
    fingerprints.into_iter().any(|fingerprint| heeded.list.has(fingerprint))
}

/// Each e-mail address and phone number that can be read, once, as Google's and Meta's audiences would get it.
pub(crate) fn contact_digests(source: &Source, index: u32) -> Vec<String> {
    let Some(Ok(cells)) = source.records.get(index).map(cells) else { return Vec::new() };
    let stated = |meaning| source.stated(index, meaning);
    let mark = Cell::default();
    let mut digests = Vec::new();
    for Found { kind, text, locale } in Person::of(source, &cells).identifiers {
        let what = match kind {
            IdentifierKind::Email => Identifier::Email,
            IdentifierKind::Phone => Identifier::Phone,
            IdentifierKind::CustomerId => continue,
        };
        for vendor in [Vendor::Google, Vendor::Meta] {
            let mut value = Json::from(text.as_str());
            let context = Context { in_table: source.is_table(), stated: &stated, ..Context::alone(locale, &mark) };
            if convert(&mut value, Type::Hashed(vendor, what), context).is_ok()
                && let Some(digest) = value.text()
                && !digests.iter().any(|known| *known == digest)
            {
                digests.push(digest.into_owned());
            }
        }
    }
    digests
}

impl<'a> Person<'a> {
    fn of(source: &'a Source, cells: &Cells<'_>) -> Self {
        let mut person = Self { source, identifiers: Vec::new(), countries: Vec::new() };
        let locale = &source.input.locale;
        match cells {
            Cells::Table(values) => {
                for (header, value) in source.records.columns().unwrap_or_default().iter().zip(values) {
                    person.visit(header, value.clone(), locale, 0);
                }
            }
            Cells::Json(record) => {
                for (key, value) in &record.0 {
                    person.visit(key, value.clone(), locale, 0);
                }
            }
        }
        // Every value that a rule may choose is the person's.
        let origins = source.input.rules.iter().flat_map(|rule| rule.origins.all().map(move |origin| (rule, origin)));
        for (rule, origin) in origins {
            let Ok((value, _)) = rule.value(origin, |column| Ok(source.cell(cells, column)), |_, _| Ok(None)) else {
                continue;
            };
            match Holds::by_field(rule.kind(), rule.field.meaning) {
                Some(holds) => {
                    for item in value.into_list() {
                        person.note(holds, &item, &rule.locale);
                    }
                }
                None => person.visit(&rule.name, value, &rule.locale, 0),
            }
        }
        person
    }

    fn visit(&mut self, path: &str, mut value: Json<'_>, locale: &'a Locale, depth: usize) {
        if depth > DEEPEST {
            return;
        }
        if let Some(items) = value.array() {
            for item in std::mem::take(items) {
                self.visit(path, item, locale, depth + 1);
            }
        } else if let Some(object) = value.object() {
            for (key, member) in std::mem::take(&mut object.0) {
                self.visit(&format!("{path}.{key}"), member, locale, depth + 1);
            }
        } else if let Some(json) = json_in_text(&value) {
            self.visit(path, json, locale, depth + 1);
        } else if let Some(holds) = self.holds(path) {
            self.note(holds, &value, locale);
        }
    }

    fn holds(&self, path: &str) -> Option<Holds> {
        self.source.known_paths.holds(path, &self.source.input.fields)
    }

    fn note(&mut self, holds: Holds, value: &Json<'_>, locale: &'a Locale) {
        let Some(text) = value.text().map(|text| text.into_owned()) else { return };
        match holds {
            Holds::Identifier(kind) => self.identifiers.push(Found { kind, text, locale }),
            Holds::Country => self.countries.push(text),
        }
    }

    /// Every region that a national number of this row may be from. The config's defaults may give its country too.
    fn regions(&self, index: u32, configured: Option<Id>) -> Vec<Id> {
        let stated = self.source.stated(index, Meaning::Country);
        let mut regions = Vec::from_iter(configured);
        for region in self.countries.iter().chain(&stated).filter_map(|country| region_of(country)) {
            if !regions.contains(&region) {
                regions.push(region);
            }
        }
        regions
    }
}

/// A table's cell may hold a vendor's object, or a list.
fn json_in_text(value: &Json<'_>) -> Option<Json<'static>> {
    let text = value.text()?;
    let text = text.trim();
    let is_json = text.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    is_json.then(|| Json::raw(text.to_owned()))
}
