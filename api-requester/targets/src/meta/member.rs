//! A member of a Custom Audience: what is checked before it is sent, and its cells in Meta's table.

use cuttle_sdk::audience::Audience;
use cuttle_sdk::input::hash_as_it_is;
use cuttle_sdk::json::{Json, Object};
use cuttle_sdk::target::{Place, Refusal, Row};

/// Each finds a person by itself. A member may have several of one, and Meta's row has room for one.
const IDENTIFIERS: [&str; 4] = ["EMAIL", "PHONE", "MADID", "EXTERN_ID"];
/// These find a person together.
const DETAILS: [&str; 10] = ["FN", "LN", "CT", "ST", "ZIP", "COUNTRY", "GEN", "DOBY", "DOBM", "DOBD"];
const VALUE: &str = "LOOKALIKE_VALUE";
const OPTIONS: &str = "DATA_PROCESSING_OPTIONS";
const MOST_OF_A_KIND: usize = 20;

/// The row is a JSON object, and its weight the number of Meta's rows that it makes.
pub(super) fn row_of(mut record: Object<'_>, place: Place) -> Result<Row, Refusal> {
    hash_birth_date(&mut record, place)?;
    let mut member = Object::default();
    let mut weight = 0;
    for key in IDENTIFIERS {
        let mut values = record.take_list(key);
        // A device whose user has turned tracking off reports zeros.
        values.retain(|id| key != "MADID" || id.display().contains(|character| !matches!(character, '0' | '-')));
        if key == "MADID" && !values.iter().all(|id| is_mobile_id(&id.display())) {
            return Err(Refusal::invalid("MADID is not the advertising id of a device"));
        }
        weight = weight.max(values.len());
        member.set_list(key, values);
    }
    member.take_from(&mut record, &DETAILS);
    if weight > MOST_OF_A_KIND {
        return Err(Refusal::new("TOO_MANY_IDENTIFIERS", "a member has up to 20 identifiers of a kind"));
    }
    if weight == 0 && !has_name_and_more(&member) {
        return Err(Refusal::missing("e-mail address, phone number, id, or both names with a place or a birth date"));
    }
    member.take_from(&mut record, &[VALUE]);
    if member.text(VALUE).is_some_and(|value| value.starts_with('-')) {
        return Err(Refusal::invalid("LOOKALIKE_VALUE cannot be negative"));
    }
    let options = record.take_list(OPTIONS);
    if options.iter().any(|option| option.display() != "LDU") {
        return Err(Refusal::invalid("DATA_PROCESSING_OPTIONS must be LDU, or empty"));
    }
    member.set_list(OPTIONS, options);
    Ok(Row { weight: weight.max(1), ..Row::new(member.to_vec()) })
}

fn is_mobile_id(id: &str) -> bool {
    let digits = id.replace('-', "");
    digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn has_name_and_more(member: &Object<'_>) -> bool {
    let has = |key: &str| member.get(key).is_some();
    has("FN") && has("LN") && (has("ZIP") || has("CT") || has("DOBY"))
}

/// Meta hashes the year, the month and the day apart.
fn hash_birth_date(record: &mut Object<'_>, place: Place) -> Result<(), Refusal> {
    let date = record.take("DOB").map(|date| date.display().into_owned()).unwrap_or_default();
    let mut of_date = date.split_terminator('-');
    let this_year = place.now.timestamp().to_zoned(jiff::tz::TimeZone::UTC).year();
    for (key, range) in [("DOBY", 1900..=this_year), ("DOBM", 1..=12), ("DOBD", 1..=31)] {
        let in_date = of_date.next();
        let Some(part) = record.text(key).or(in_date.map(Into::into)).map(String::from) else { continue };
        let part = match part.parse::<i16>() {
            Ok(number) if range.contains(&number) => format!("{number:02}"),
            _ if hash_as_it_is(&part).eq_ignore_ascii_case(&part) => part,
            _ => return Err(Refusal::invalid(format!("{key}, a part of the date of birth, is out of range"))),
        };
        record.set(key, hash_as_it_is(&part).into());
    }
    Ok(())
}

/// The table has the columns that any of the members needs.
pub(super) fn body_of(rows: &[Row]) -> Vec<u8> {
    let members: Vec<_> = rows.iter().map(Row::object).collect();
    let mut schema = [&IDENTIFIERS[..], &DETAILS, &[VALUE, OPTIONS]].concat();
    schema.retain(|key| members.iter().any(|member| member.get(key).is_some()));
    let mut data = Vec::new();
    for (member, row) in members.iter().zip(rows) {
        for at in 0..row.weight {
            data.push(Json::from(Vec::from_iter(schema.iter().map(|key| cell(member, key, at)))));
        }
    }
    let schema: Vec<_> = schema.into_iter().map(Json::from).collect();
    let payload = Object::default().with("schema", schema).with("is_raw", Json::raw("true")).with("data", data);
    Object::default().with("payload", payload).to_vec()
}

fn cell<'a>(member: &Object<'a>, key: &str, row: usize) -> Json<'a> {
    let value = member.get(key).cloned();
    match key {
        OPTIONS => value.unwrap_or(Json::raw("[]")),
        _ if IDENTIFIERS.contains(&key) => {
            value.and_then(|all| all.into_list().into_iter().nth(row)).unwrap_or("".into())
        }
        _ => value.unwrap_or("".into()),
    }
}

pub(super) struct Members;

impl Audience for Members {
    fn identifiers<'a>(&self, mut row: Object<'a>) -> Vec<Object<'a>> {
        let mut identifiers = Vec::new();
        for key in IDENTIFIERS {
            identifiers.extend(row.take_list(key).into_iter().map(|value| Object::default().with(key, value)));
        }
        let mut details = Object::default();
        details.take_from(&mut row, &DETAILS);
        if has_name_and_more(&details) {
            identifiers.push(Object::default().with("details", details));
        }
        identifiers
    }

    fn member<'a>(&self, mut identifiers: Vec<Object<'a>>) -> Object<'a> {
        let details = identifiers.iter_mut().find_map(|identifier| identifier.take("details"));
        let mut member = details.and_then(|mut details| details.object().map(std::mem::take)).unwrap_or_default();
        for key in IDENTIFIERS {
            member.set_list(key, identifiers.iter_mut().filter_map(|identifier| identifier.take(key)).collect());
        }
        member
    }

    fn removes_whole_people(&self) -> bool {
        true
    }
}
