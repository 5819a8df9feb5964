//! What a target adds to have `mirror`. The engine works out who has joined and who has left.

use cuttle_records::json::{Json, Object};

/// A list of people, to which a target adds its rows. Give it from `Encode::audience`, and have `build` make a target
/// that removes when `Setup::removes` is set.
pub trait Audience: Send + Sync {
    /// Each thing by which the vendor finds the member of a row, as an object with one key. Leave out what it
    /// does not match by: an identifier that the next file lacks is removed. `row` is what `prepare` has made, read back.
    fn identifiers<'a>(&self, row: Object<'a>) -> Vec<Object<'a>>;

    /// The record that has these of a member's identifiers, as `prepare` takes it. No `mapping` or hashing is applied.
    fn member<'a>(&self, identifiers: Vec<Object<'a>>) -> Object<'a>;

    /// Whether removing one identifier takes the whole person off the list. A member is then removed only once the file
    /// has none of their identifiers, or a changed phone number would cost them their place.
    fn removes_whole_people(&self) -> bool {
        false
    }
}

/// An identifier for each member of each object. An object inside one, which is an address, keeps only the `matched` keys.
pub fn one_each<'a>(objects: Vec<Json<'a>>, matched: &[&'a str]) -> Vec<Object<'a>> {
    let mut identifiers = Vec::new();
    for mut object in objects {
        for (key, mut value) in object.object().map(std::mem::take).unwrap_or_default().0 {
            if let Some(address) = value.object() {
                let mut kept = Object::default();
                kept.take_from(address, matched);
                *address = kept;
            }
            identifiers.push(Object(vec![(key, value)]));
        }
    }
    identifiers
}
