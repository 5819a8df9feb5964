//! Normalising and hashing people's identifiers, by each vendor's rules. Plain text never leaves in a hashed field.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use cuttle_api_client::outcome::Refusal;
use icu_normalizer::ComposingNormalizerBorrowed;
use sha2::{Digest, Sha256};

use super::context::Context;
use super::{number, phone};
use crate::kind::{Identifier, Vendor};

fn hex(bytes: &[u8]) -> String {
    let digit = |value: u8| char::from(b"0123456789abcdef"[usize::from(value)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

/// For a part of an identifier that a vendor wants hashed by itself. A digest stays as it is.
pub fn hash_as_it_is(text: &str) -> String {
    as_digest(text).unwrap_or_else(|| hex(&Sha256::digest(text)))
}

/// A SHA-256 digest in hex, or in base64 as BigQuery exports it, as lower-case hex.
pub(crate) fn as_digest(text: &str) -> Option<String> {
    match text.len() {
        64 if text.bytes().all(|byte| byte.is_ascii_hexdigit()) => Some(text.to_ascii_lowercase()),
        44 => BASE64_STANDARD.decode(text).ok().filter(|bytes| bytes.len() == 32).map(|bytes| hex(&bytes)),
        _ => None,
    }
}

/// `None` if nothing is left to hash.
pub(crate) fn hash(
    text: &str,
    vendor: Vendor,
    what: Identifier,
    context: Context<'_>,
) -> Result<Option<String>, Refusal> {
    let other_digest = what != Identifier::External
        && matches!(text.len(), 32 | 40 | 56..)
        && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if other_digest {
        return Err(Refusal::invalid(
            "it looks like a digest, but not of SHA-256: give the plain value or its SHA-256",
        ));
    }
    let normal = normalise(&composed(text), vendor, what, context)?;
    Ok((!normal.is_empty()).then(|| hex(&Sha256::digest(normal))))
}

/// As NFC. A Mac may store `ü` as `u` and an accent, which has another hash.
pub(crate) fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { ComposingNormalizerBorrowed::new_nfc().normalize(text) }
}

fn normalise(text: &str, vendor: Vendor, what: Identifier, context: Context<'_>) -> Result<String, Refusal> {
    let lower = text.to_lowercase();
    let solid = || lower.chars().filter(|c| c.is_alphanumeric()).collect::<String>();
    // Accents that are stored apart from their letters are not punctuation.
    let is_punctuation =
        |c: char| c.is_ascii_punctuation() || matches!(c, '\u{2010}'..='\u{2027}' | '«' | '»' | '´' | '·');
    let words = || lower.replace(is_punctuation, "").split_whitespace().map(str::to_owned).collect::<Vec<_>>();
    Ok(match what {
        Identifier::Email => email(&lower, vendor)?,
        Identifier::Phone => phone(text, vendor, context)?,
        Identifier::Name if vendor == Vendor::Google => {
            let mut words = &words()[..];
            while let [title, rest @ ..] = words
                && !rest.is_empty()
                && ["mr", "mrs", "ms", "miss", "mx", "dr", "prof"].contains(&title.as_str())
            {
                words = rest;
            }
            if let [rest @ .., suffix] = words
                && !rest.is_empty()
                && ["jr", "sr"].contains(&suffix.as_str())
            {
                words = rest;
            }
            words.join(" ")
        }
        Identifier::Name | Identifier::Street => words().join(" "),
        Identifier::City | Identifier::State | Identifier::Country | Identifier::Birthday => solid(),
        Identifier::PostalCode => match lower.split_once('-') {
            Some((zip, plus))
                if (zip.len(), plus.len()) == (5, 4) && solid().bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                zip.to_owned()
            }
            _ => solid(),
        },
        Identifier::Gender => match lower.as_str() {
            "f" | "female" => "f".into(),
            "m" | "male" => "m".into(),
            _ => String::new(),
        },
        Identifier::External if number::is_scientific(text) => return Err(number::rounded(text)),
        Identifier::External if vendor == Vendor::Meta => lower,
        Identifier::External => text.to_owned(),
    })
}

pub(super) fn email(lower: &str, vendor: Vendor) -> Result<String, Refusal> {
    // What copying and pasting leaves around an address.
    let lower =
        lower.trim_start_matches("mailto:").trim_matches(['"', '\'', '.', '\u{200b}', '\u{200e}', '\u{feff}']).trim();
    let has_a_name_in_front = lower.split('@').next().is_some_and(|local| local.split_whitespace().count() > 2);
    let address: String =
        lower.chars().filter(|c| vendor != Vendor::Google || !c.is_whitespace() || has_a_name_in_front).collect();
    let well_formed = |(local, domain): &(&str, &str)| {
        !local.is_empty()
            && domain.contains('.')
            && !domain.contains('@')
            && !address.contains([' ', '<', '>', '(', ',', ';', ':', '"'])
    };
    let (local, domain) = address
        .split_once('@')
        .filter(well_formed)
        .ok_or_else(|| Refusal::invalid("it is neither one e-mail address nor a SHA-256 digest"))?;
    if vendor == Vendor::Google && matches!(domain, "gmail.com" | "googlemail.com") {
        Ok(format!("{}@{domain}", local.split('+').next().unwrap_or(local).replace('.', "")))
    } else {
        Ok(address)
    }
}

fn phone(text: &str, vendor: Vendor, context: Context<'_>) -> Result<String, Refusal> {
    let mut number = phone::e164(text, vendor, context)?
        .ok_or_else(|| Refusal::invalid("it is neither a phone number nor a SHA-256 digest"))?;
    if vendor == Vendor::Meta {
        number.remove(0);
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use Identifier::{City, Email, Name, Phone, PostalCode, State};
    use Vendor::{Google, Meta, TikTok};

    use super::*;
    use crate::cell::locale::Locale;

    #[test]
    fn each_vendor_has_its_own_normal_form() {
        let german = Locale::default().with(&serde_json::json!({"phoneRegion": "de"})).unwrap();
        for (vendor, what, text, expected) in [
            (Google, Email, "A.B+x@Gmail.com", "ab@gmail.com"),
            (Google, Email, "a.b+x@example.com", "a.b+x@example.com"),
            (Meta, Email, "Jo.Ann+x@Gmail.com", "jo.ann+x@gmail.com"),
            (Google, Phone, "+1 (800) 555-0101", "+18005550101"),
            (Google, Phone, "030 1234567", "+49301234567"),
            (Google, Phone, "+39 06 1234 5678", "+390612345678"),
            (TikTok, Phone, "+44 (0)20 7946 0018", "+442079460018"),
            (Meta, Phone, "0044 20 7946 0018", "442079460018"),
            (Google, Name, "Dr. Zoë  O'Neil Jr.", "zoë oneil"),
            (Meta, City, "New York", "newyork"),
            (Meta, State, "Bayern", "bayern"),
            (Google, Email, "mailto:a@example.com\u{200b}", "a@example.com"),
            (Meta, Phone, "447911123456", "447911123456"),
            (Meta, PostalCode, "94025-1234", "94025"),
            (TikTok, PostalCode, "SW1A 1AA", "sw1a1aa"),
        ] {
            assert_eq!(
                normalise(text, vendor, what, Context::alone(&german, &Cell::default())).as_deref(),
                Ok(expected),
                "{text}"
            );
        }
    }

    #[test]
    fn a_number_without_its_plus_must_be_possible_in_the_region_or_valid_abroad() {
        let american = Locale::default().with(&serde_json::json!({"phoneRegion": "US"})).unwrap();
        let read = |text| phone(text, Google, Context::alone(&american, &Cell::default())).ok();
        let expected = [Some("+15551234567"), Some("+18005550101"), Some("+447911123456"), None, None];
        assert_eq!(
            ["(555) 123-4567", "18005550101", "447911123456", "555-0101", "999999999999"].map(read),
            expected.map(|number| number.map(String::from))
        );
    }

    #[test]
    fn what_is_no_identifier_is_refused_and_not_hashed() {
        let md5 = "0cc175b9c0f1b6a831c399e269772661";
        for (what, text, code) in [
            (Email, "n/a", "VALUE_INVALID"),
            (Email, "John Smith john@example.com", "VALUE_INVALID"),
            (Name, md5, "VALUE_INVALID"),
            (Phone, "800 555 0101", "AMBIGUOUS_PHONE"),
            (Phone, "+call me", "VALUE_INVALID"),
        ] {
            assert_eq!(
                hash(text, Google, what, Context::alone(&Locale::default(), &Cell::default())).unwrap_err().code,
                code,
                "{text}"
            );
        }
        assert_eq!(hash("...", Google, Name, Context::alone(&Locale::default(), &Cell::default())), Ok(None));
    }
}
