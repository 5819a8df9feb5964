use std::sync::Arc;

use cuttle_api_client::config::entry::Entry;
use cuttle_api_client::config::walk::Values;
use cuttle_shared::QueueId;
use cuttle_shared::slice::{Kind, Records, Slice};
use phonenumber::country::Id;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::list::{List, ListError};
use crate::cell::spellings::{IdentifierKind, Unreadable, add_fingerprints};
use crate::{EMAIL, Fields, Input, Meaning, RecordMapper, field};

fn sha256(text: &str) -> String {
    format!("{:x}", Sha256::digest(text))
}

fn has(list: &List, kind: IdentifierKind, text: &str) -> bool {
    let mut fingerprints = Vec::new();
    add_fingerprints(text, kind, &Vec::new, &mut fingerprints).unwrap();
    fingerprints.into_iter().any(|fingerprint| list.has(fingerprint))
}

#[test]
fn a_list_is_the_same_however_it_was_saved() {
    let plain = "Email\nzoë@example.com\nb@example.com\n";
    let utf16: Vec<u8> = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = List::read(plain.as_bytes(), None).unwrap();
    assert!(has(&expected, IdentifierKind::Email, "Zoe\u{308}@example.com"));
    for saved in [
        &utf16[..],
        b"Email\r\nzo\xeb@example.com\r\nb@example.com\r\n\x1a",
        "\u{feff}b@example.com\rzoë@example.com".as_bytes(),
        "Opted out\n\nzoë@example.com;\nb@example.com;\n".as_bytes(),
        "sep=;\nName;E-Mail\nZ, Z;zoë@example.com\n;\nB;\"b@example.com\"\nC;n/a\n".as_bytes(),
        "Our opt-outs\n\nSince\tEmail Address\n2026\tzoë@example.com\nSince\tEmail Address\n\tb@example.com".as_bytes(),
        "Email|Phone\nzoë@example.com\nb@example.com||\n".as_bytes(),
        "Email,Note\n\"zoë@example.com; b@example.com\",\"two\nlines\"\n".as_bytes(),
    ] {
        let digest = List::read(saved, None).map(|list| list.digest);
        assert_eq!(digest.as_ref(), Ok(&expected.digest), "{}", String::from_utf8_lossy(saved));
    }
    assert_ne!(List::read(b"Email\n", None).unwrap().digest, expected.digest);
}

#[test]
fn what_is_not_understood_is_refused_with_its_line() {
    let value = |line, column, fault| ListError::Value { line, column, fault };
    for (text, expected) in [
        ("", ListError::Empty),
        ("\u{feff}\r\n", ListError::Empty),
        ("PK\u{3}\u{4}\0\0 and so on", ListError::NotText),
        ("Name,City\nAda,London\n", ListError::NoColumn),
        ("Name\n", ListError::NoColumn),
        ("a@example.com,email\nb@example.com,email\n", ListError::NoColumn),
        ("Name\nAda Lovelace\n", ListError::UnknownKind(2)),
        ("C-1001\n", ListError::UnknownKind(1)),
        ("Email,Address\n,a@example.com\n", ListError::NoValue),
        ("Email\n\"a@example.com\nb@example.com\n", ListError::OpenQuote(2)),
        ("Email,Name\nLovelace, Ada,a@example.com\n", ListError::Misaligned(2)),
        ("Customer ID,Email\n7;a@example.com\n", ListError::Misaligned(2)),
        ("Email\na@example.com\nb@example\n", value(3, 1, Unreadable::NotAnAddress)),
        ("Email\na@example.com; b@example\n", value(2, 1, Unreadable::NotAnAddress)),
        ("Email\n0cc175b9c0f1b6a831c399e269772661\n", value(2, 1, Unreadable::NotAnAddress)),
        ("Phone\n030 1234567\n", value(2, 1, Unreadable::NoRegion)),
        ("Phone\n15112345678\n", value(2, 1, Unreadable::NoRegion)),
        ("Email,Phone\n,1.2E+10\n", value(2, 2, Unreadable::Rounded)),
        ("Customer ID\n1.2E+10\n", value(2, 1, Unreadable::Rounded)),
        ("Customer ID\n#REF!\n", value(2, 1, Unreadable::SpreadsheetError)),
    ] {
        assert_eq!(List::read(text.as_bytes(), None).err(), Some(expected), "{text}");
    }
    assert_eq!(List::read(b"\x1f\x8b\x08\0", None).err(), Some(ListError::DamagedGzip));
}

#[test]
fn a_phone_number_is_not_the_customer_id_of_the_same_digits() {
    let list = List::read(b"Phone\n030 1234567\n", Some(Id::DE)).unwrap();
    assert!(has(&list, IdentifierKind::Phone, "49301234567"));
    assert!(!has(&list, IdentifierKind::CustomerId, "49301234567"));
    let of_unknown_kind = List::read(sha256("49301234567").as_bytes(), None).unwrap();
    assert!(has(&of_unknown_kind, IdentifierKind::Phone, "+49301234567"));
    assert!(has(&of_unknown_kind, IdentifierKind::CustomerId, "49301234567"));
}

#[test]
fn a_record_that_fails_still_gives_the_contacts_that_can_be_read() {
    let id = QueueId::new("ACM", "a").unwrap();
    let entry = Entry::read(&id, &[], &json!({}), &Values::default(), None);
    let input = Input::new(&entry, Fields::new(&[field("hashedEmail", EMAIL).means(Meaning::Email)])).unwrap();
    let record = json!({
        "hashedEmail": ["nobody", "A.B@gmail.com", sha256("ab@gmail.com").to_uppercase()],
        "phone": "030 1234567",
        "country": "DE",
        "Customer ID": "7",
    });
    let slice = Slice::of_object(Kind::Lines, String::new(), b"", 0);
    let mapper = RecordMapper::new(Arc::new(input), Records::new(&slice, record.to_string().into())).unwrap();
    assert!(mapper.map(0).is_err());
    let of_google_and_meta = ["ab@gmail.com", "a.b@gmail.com", "+49301234567", "49301234567"];
    assert_eq!(mapper.contact_digests(0), of_google_and_meta.map(sha256));
}
