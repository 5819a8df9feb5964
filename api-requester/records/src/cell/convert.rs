//! Giving one value its field's type.

use std::borrow::Cow;

use cuttle_api_client::outcome::Refusal;
use serde_json::Value;

use super::clean::{Content, clean, is_absent, unwrapped};
use super::consent;
use super::context::Context;
use super::currency::{self, Mark};
use super::plain::is_in_its_form;
use super::{identifier, number, time};
use crate::error::FieldError;
use crate::fields::Node;
use crate::json::Json;
use crate::kind::{Form, Identifier, Type};
use crate::non_finite::refuse_infinite;
use crate::vocabulary::header::meaning_of;
use crate::vocabulary::meaning::Meaning;

pub(crate) fn null<'a>() -> Json<'a> {
    Json::raw("null")
}

/// Converts the declared fields inside a value, and gives loosely spelt names their proper spelling.
pub(crate) fn walk(value: &mut Json<'_>, node: &Node, context: Context<'_>) -> Result<(), FieldError> {
    if node.children.is_empty() {
        return node
            .kind
            .map_or(Ok(()), |kind| Ok(convert(value, kind, Context { meaning: node.meaning, ..context })?));
    }
    if let Some(items) = value.array() {
        return items.iter_mut().try_for_each(|item| walk(item, node.exactly("#").unwrap_or(node), context));
    }
    if value.text().is_some_and(|text| !text.trim().is_empty()) && node.has_hashed() {
        return Err(Refusal::invalid("it has several parts, some of them hashed: name one of them").into());
    }
    let Some(object) = value.object() else { return Ok(()) };
    let node = node.exactly("#").unwrap_or(node);
    for (key, member) in &mut object.0 {
        // Where any name is allowed, another spelling is another name.
        let child = match node.exactly(key).or(node.exactly("*")) {
            Some(child) => child,
            None => {
                let Some(child) = node.loosely(key) else {
                    refuse_plain_contact(key, member, node)?;
                    refuse_stray_denial(key, member)?;
                    continue;
                };
                *key = child.name.clone().into();
                child
            }
        };
        walk(member, child, context).map_err(|error| error.under(key))?;
    }
    object.drop_nulls();
    Ok(())
}

/// The vendor would not look for a denial inside an object that has no such field.
fn refuse_stray_denial(key: &str, value: &Json<'_>) -> Result<(), FieldError> {
    let is_denial = || consent::read(&value.display()).is_ok_and(|word| word == Some(consent::DENIED));
    if meaning_of(key).is_some_and(Meaning::is_consent) && is_denial() {
        let why = "the target would not heed a consent here: put it at the top of the record";
        return Err(FieldError::from(Refusal::invalid(why)).under(key));
    }
    Ok(())
}

/// An address or a number under a name that is not the hashed field's would go out as it is.
pub(crate) fn refuse_plain_contact(key: &str, value: &Json<'_>, node: &Node) -> Result<(), FieldError> {
    let name = key.to_lowercase();
    let text = value.display();
    let is_phone = name.contains("phone") && (7..=15).contains(&text.bytes().filter(u8::is_ascii_digit).count());
    let is_email = name.contains("mail") && text.contains('@');
    if (is_phone || is_email) && node.has_hashed() {
        let why = "it is no field of the target, and would go unhashed. Rename it, or give it in `mapping`";
        return Err(FieldError::from(Refusal::invalid(why)).under(key));
    }
    Ok(())
}

/// An empty value becomes null, which is absent.
pub(crate) fn convert(value: &mut Json<'_>, kind: Type, context: Context<'_>) -> Result<(), Refusal> {
    match value {
        Json::Raw(json) if is_in_its_form(json, kind, context) => Ok(()),
        _ => convert_in_full(value, kind, context),
    }
}

pub(super) fn convert_in_full(value: &mut Json<'_>, kind: Type, context: Context<'_>) -> Result<(), Refusal> {
    let is_string = value.is_string();
    let content = Content::of(kind, context.meaning);
    let untyped = matches!(kind, Type::Text | Type::Auto | Type::Json | Type::Given);
    if (content == Content::FreeText && !context.in_table && (is_string || kind != Type::Text)) || value.is_null() {
        return Ok(());
    }
    let Some(raw) = value.text() else {
        return match value.array() {
            _ if untyped => Ok(()),
            Some(items) => {
                items.iter_mut().try_for_each(|item| convert(item, kind, context))?;
                items.retain(|item| !item.is_null());
                Ok(())
            }
            None => Err(Refusal::invalid("it must be a single value, not an object")),
        };
    };
    if !is_string {
        refuse_infinite(&raw)?;
    }
    let bare = unwrapped(&raw, content, context);
    let text = bare.as_ref();
    let converted = match text {
        _ if is_absent(text, kind, content, context) => Some(null()),
        "#N/A" | "#REF!" | "#VALUE!" | "#NAME?" | "#DIV/0!" | "#NUM!" | "#NULL!" if kind != Type::Given => {
            return Err(Refusal::invalid(format!("it is the spreadsheet error {text:?}")));
        }
        _ => {
            let cleaned = clean(text, is_string, kind, context)?;
            let is_changed = cleaned.is_some() || text.len() != raw.len();
            let text = cleaned.as_deref().unwrap_or(text);
            typed(text, is_string, kind, context)?.or_else(|| is_changed.then(|| text.to_owned().into()))
        }
    };
    drop(bare);
    drop(raw);
    match converted {
        Some(converted) => *value = converted,
        None if matches!(
            kind,
            Type::Text | Type::Id | Type::Int64 | Type::Time(Form::MicrosText | Form::MillisText)
        ) =>
        {
            value.quote()
        }
        None => {}
    }
    Ok(())
}

/// Digits with a point or a comma among them, and no zero in front that would make them a code.
fn is_marked_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let padded = digits.starts_with('0') && digits[1..].starts_with(|c: char| c.is_ascii_digit());
    text.len() <= 15
        && !padded
        && text.contains(['.', ','])
        && digits.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
}

/// `None` leaves the value as it is.
fn typed(text: &str, is_string: bool, kind: Type, context: Context<'_>) -> Result<Option<Json<'static>>, Refusal> {
    let Context { locale, in_table, evidence, .. } = context;
    let all_digits = || text.bytes().all(|byte| byte.is_ascii_digit());
    let decimal = if is_string && (in_table || !number::is_plain(text)) { locale.decimal } else { Some('.') };
    let read_number = |whole_only| number::parse(text, decimal, || evidence().decimal(), whole_only);
    let read_time = |form| time::convert(text, form, locale, || evidence().day_first());
    Ok(Some(match kind {
        Type::Text | Type::Given => return Ok(None),
        Type::Id
            if number::is_scientific(text)
                || (!is_string && text.contains(['e', 'E']) && !matches!(text, "true" | "false")) =>
        {
            return Err(number::rounded(text));
        }
        Type::Id if in_table && !is_string && text.contains('.') && text.len() > 15 => {
            return Err(number::rounded(text));
        }
        Type::Id
            if in_table
                && ["total", "totals", "grand total", "summe"].iter().any(|word| text.eq_ignore_ascii_case(word)) =>
        {
            return Err(Refusal::invalid(format!("{text:?} is no id: the row looks like the table's total")));
        }
        Type::Id => return Ok(None),
        Type::Upper => text.to_uppercase().into(),
        Type::Lower => text.to_lowercase().into(),
        Type::Number if !is_string && text.starts_with(|c: char| c.is_ascii_digit() || c == '-') => return Ok(None),
        // Most values are plain, and cannot be read in two ways unless they have three decimals.
        Type::Number
            if decimal != Some(',')
                && number::is_plain(text)
                && text.split_once('.').is_none_or(|(_, fraction)| fraction.len() != 3 && !fraction.ends_with('0')) =>
        {
            Json::raw(text.to_owned())
        }
        Type::Number if context.meaning.is_some_and(Meaning::is_amount) => {
            Json::raw(read_amount(text, read_number, context)?)
        }
        Type::Number => Json::raw(read_number(false)?),
        Type::Int64 if all_digits() && number::is_plain(text) => return Ok(None),
        Type::Integer | Type::Int64 if is_string && number::is_scientific(text) => return Err(number::rounded(text)),
        Type::Integer | Type::Int64 => match read_number(true)? {
            whole if whole.contains('.') => return Err(Refusal::invalid(format!("{text:?} is not a whole number"))),
            whole if kind == Type::Int64 => whole.into(),
            whole => Json::raw(whole),
        },
        Type::Flag => match text.to_lowercase().as_str() {
            "true" | "yes" | "y" | "1" | "t" | "wahr" | "ja" | "vrai" | "oui" => Json::raw("true"),
            "false" | "no" | "n" | "0" | "f" | "falsch" | "nein" | "faux" | "non" => Json::raw("false"),
            _ => return Err(Refusal::invalid(format!("{text:?} is not true or false"))),
        },
        Type::Time(Form::MicrosText) if text.len() == 16 && all_digits() => return Ok(None),
        Type::Time(Form::Micros) if !in_table && all_digits() => {
            Json::raw(Some(text.trim_start_matches('0')).filter(|digits| !digits.is_empty()).unwrap_or("0").to_owned())
        }
        Type::Time(form @ (Form::Seconds | Form::Micros)) => Json::raw(read_time(form)?),
        Type::Time(form) => read_time(form)?.into(),
        Type::Hashed(vendor, what) => match identifier::as_digest(text) {
            Some(digest) => digest.into(),
            None => {
                if what == Identifier::Birthday
                    && !text.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() >= 4)
                {
                    return Err(Refusal::new("AMBIGUOUS_DATE", "a date of birth needs all four digits of its year"));
                }
                let plain = if what == Identifier::Birthday { Cow::Owned(read_time(Form::Date)?) } else { text.into() };
                identifier::hash(&plain, vendor, what, context)?.map_or_else(null, Json::from)
            }
        },
        Type::Auto if is_string && is_marked_number(text) && decimal.or_else(|| evidence().decimal()) == Some(',') => {
            return Ok(number::parse(text, Some(','), || None, false).ok().map(Json::raw));
        }
        Type::Auto if is_string && text.len() <= 15 && number::is_plain(text) => Json::raw(text.to_owned()),
        Type::Json | Type::Auto if text.starts_with(['{', '[']) && serde_json::from_str::<Value>(text).is_ok() => {
            Json::raw(text.replace(['\n', '\r'], " "))
        }
        Type::Json | Type::Auto => return Ok(None),
    }))
}

/// Notes the currency beside an amount's digits. One without decimals settles what `10,000` means.
fn read_amount(
    text: &str,
    read_number: impl Fn(bool) -> Result<String, Refusal>,
    context: Context<'_>,
) -> Result<String, Refusal> {
    let plain = read_number(false);
    if plain.as_ref().is_err_and(|refusal| refusal.code != "AMBIGUOUS_NUMBER") {
        return plain;
    }
    if let Some(mark) = Mark::of(text)? {
        context.mark.set(context.mark.get().with(context.meaning, mark));
    }
    if plain.is_ok() {
        return plain;
    }
    let code = match context.mark.get().of(context.meaning) {
        Some(Mark::Certain(currency)) => Some(currency.code().to_owned()),
        _ => (context.stated)(Meaning::Currency),
    };
    let is_whole = code.is_some_and(|code| currency::has_no_decimals(&code));
    // `10.000` stays in doubt, since warehouses pad whole numbers so.
    if is_whole && text.contains(',') {
        return number::parse(text, Some('.'), || None, true);
    }
    read_number(is_whole)
}
