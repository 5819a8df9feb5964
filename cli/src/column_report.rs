//! What `check` says of a file's columns.

use cuttle_api_requester::{ColumnUse, Role};
use serde_json::json;

use crate::leftovers::Leftovers;
use crate::output::{counted, table};
use crate::warnings::SEND_IDENTIFIERS;

/// More columns than this that mean nothing and do nothing share one row.
const MOST_IDLE_ROWS: usize = 8;
const WIDEST_HEADER: usize = 40;
const WIDEST_LINE: usize = 110;

/// The table, what its roles mean, and the lines of config for what is left over.
pub(crate) fn paragraphs(uses: &[ColumnUse]) -> Vec<String> {
    if uses.is_empty() {
        return Vec::new();
    }
    let leftovers = Leftovers::of(uses);
    let mut paragraphs = vec![table(&["COLUMN", "MEANING", "FIELD"], rows(uses, &leftovers))];
    let mut legend = Vec::new();
    for line in uses.iter().filter_map(|column| explain(column.role)) {
        if !legend.contains(&line) {
            legend.push(line);
        }
    }
    if !legend.is_empty() {
        paragraphs.push(legend.join("\n"));
    }
    paragraphs.extend(leftovers.questions());
    if !leftovers.ignorable.is_empty() {
        let line = ignore_line(&leftovers.ignorable);
        paragraphs.push(format!("To say that these columns are left out on purpose, add this, or its list to the `input` that the entry has:\n{line}"));
    }
    paragraphs
}

fn rows(uses: &[ColumnUse], leftovers: &Leftovers<'_>) -> Vec<Vec<String>> {
    let is_idle = |column: &&ColumnUse| {
        column.meaning.is_none() && (column.role == Role::Ignored || leftovers.ignorable.contains(column))
    };
    let (idle, others): (Vec<_>, Vec<_>) = uses.iter().partition(is_idle);
    if idle.len() <= MOST_IDLE_ROWS {
        return uses.iter().map(row).collect();
    }
    let mut rows: Vec<_> = others.into_iter().map(row).collect();
    for role in [Role::Unused, Role::Ignored] {
        let columns = idle.iter().filter(|column| column.role == role).count() as u64;
        if columns > 0 {
            rows.push(vec![counted(columns, "other column"), "-".into(), label(role).unwrap_or_default().into()]);
        }
    }
    rows
}

fn row(column: &ColumnUse) -> Vec<String> {
    let mut header: String = column.header.chars().take(WIDEST_HEADER).collect();
    if header.len() < column.header.len() {
        header.push('…');
    }
    let uses: Vec<_> = column.fields.iter().map(String::as_str).chain(label(column.role)).collect();
    vec![header, column.meaning.unwrap_or("-").into(), uses.join(", ")]
}

fn label(role: Role) -> Option<&'static str> {
    match role {
        Role::Feeds => None,
        Role::Tested => Some("(a condition)"),
        Role::Consent => Some("(a consent)"),
        Role::Currency => Some("(only compared)"),
        Role::Withheld => Some("(held back)"),
        Role::Ignored => Some("(ignored)"),
        _ => Some("(not used)"),
    }
}

fn explain(role: Role) -> Option<String> {
    Some(format!("{}: {}", label(role)?, meaning_of(role)?))
}

/// `None` for a column that feeds fields, and no more.
pub(crate) fn meaning_of(role: Role) -> Option<String> {
    let text = match role {
        Role::Feeds => return None,
        Role::Tested => "`keep` or `drop` tests it, to choose the rows that are sent, or `mapping` to choose a value.",
        Role::Consent => "A row that denies it is suppressed, unless the target has a field to be told so in.",
        Role::Currency => "The target counts in one currency, so the rows must all have the same, or `input.currency`.",
        Role::Withheld => &format!("Personal data that is not sent. To send it, add {SEND_IDENTIFIERS} to the entry."),
        Role::Ignored => "`input.ignore` or `input.onlyMapped` leaves it out.",
        _ => "No field takes it, so it is not sent.",
    };
    Some(text.to_owned())
}

/// It is broken between names, so that it can still be pasted.
fn ignore_line(columns: &[&ColumnUse]) -> String {
    let mut text = String::new();
    let mut line = r#"  "input": {"ignore": ["#.to_owned();
    for (at, column) in columns.iter().enumerate() {
        let name = json!(column.header).to_string();
        if at > 0 && line.chars().count() + name.chars().count() > WIDEST_LINE {
            text += &format!("{line},\n");
            line = "    ".to_owned();
        } else if at > 0 {
            line += ", ";
        }
        line += &name;
    }
    format!("{text}{line}]}}")
}
