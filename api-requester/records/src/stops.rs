//! What stops a file before its first request. Each slice of a table has the same header, and so stops alike.

use serde_json::json;

use crate::cells::Cells;
use crate::columns::{Binding, Misfit, Usage};
use crate::json_keys::{has_other_keys, is_vendors_key};
use crate::rules::mapping::Rule;
use crate::source::Source;

/// `Err` if no record of the slice could be sent as it is meant.
pub(crate) fn check(source: &Source) -> Result<(), Misfit> {
    check_keep(source)?;
    check_cases(source)?;
    if !source.input.fields.has_meanings() || source.records.get(0).is_none() {
        return Ok(());
    }
    if source.is_table() {
        check_mapping(source, &source.table)?;
        return if feeds_a_field(source, &source.table) { Ok(()) } else { Err(nothing_fits()) };
    }
    let Some(Cells::Json(first)) = source.objects().next() else { return Ok(()) };
    if source.input.rules.is_empty() && !has_other_keys(&first, &source.input.fields) {
        return Ok(());
    }
    // A later record whose keys do not fit fails alone.
    let (binding, _) = source.shapes.row(&first, &source.input)?;
    check_mapping(source, &binding)?;
    let fits = |cells: Cells<'_>| match cells {
        Cells::Json(record) => {
            !source.shapes.row(&record, &source.input).is_ok_and(|(binding, _)| !feeds_a_field(source, &binding))
        }
        Cells::Table(_) => false,
    };
    if !source.input.known_keys.is_empty() || source.objects().any(fits) { Ok(()) } else { Err(nothing_fits()) }
}

/// A JSON record may well lack a key. If all at the start of a file do, `keep` would drop them without a word.
fn check_keep(source: &Source) -> Result<(), Misfit> {
    if source.records.get(0).is_none_or(|record| record.serial != 1) {
        return Ok(());
    }
    for keep in &source.input.keep {
        if !keep.holds("", || Ok(None)).unwrap_or(false) && source.lacks(&keep.column) {
            let message = format!("no record has {:?}, which `keep` tests", keep.column);
            return Err(Misfit { code: "MISSING_COLUMN", message });
        }
    }
    Ok(())
}

/// Without the column that it tests, a case would silently hold for every row or for none. JSON is judged by its start.
fn check_cases(source: &Source) -> Result<(), Misfit> {
    if source.records.get(0).is_none_or(|record| record.serial != 1 && !source.is_table()) {
        return Ok(());
    }
    for rule in source.input.rules.iter().filter(|rule| !rule.is_optional) {
        if let Some(column) = rule.tested_columns().find(|column| source.lacks(column)) {
            return Err(Misfit { code: "MISSING_COLUMN", message: lacking_for_a_choice(rule, column) });
        }
    }
    Ok(())
}

fn lacking_for_a_choice(rule: &Rule, column: &str) -> String {
    format!(
        r#"the file has no column {}, which `mapping.{}` names: correct that, or give the rule "optional": true to send it without"#,
        json!(column),
        rule.name
    )
}

/// Without its column, a rule would leave every row to a default or to the time of arrival.
fn check_mapping(source: &Source, binding: &Binding) -> Result<(), Misfit> {
    let matters = |rule: &&Rule| rule.field.is_critical() && !rule.is_optional && !rule.always_has_a_value();
    let mut faults = Vec::new();
    for rule in source.input.rules.iter().filter(matters) {
        if rule.origins.are_several() {
            // JSON leaves out the keys that have no value, so there one column of several is enough.
            let has_enough = !source.is_table() && rule.is_fed_by(|column| !source.lacks(column));
            let lacking = rule.columns().find(|column| !has_enough && source.lacks(column));
            faults.extend(lacking.map(|column| lacking_for_a_choice(rule, column)));
            continue;
        }
        let Some(lacking) = rule.columns().find(|column| source.lacks(column)) else { continue };
        let [name, lacking] = [&*rule.name, lacking].map(|text| json!(text));
        let alike =
            binding.columns.iter().find(|column| column.meaning().is_some() && column.meaning() == rule.field.meaning);
        let instead = alike.map_or(json!("Your column"), |column| json!(column.header));
        faults.push(format!(
            r#"the file has no column {lacking}, which `mapping` names: write {name}: {instead} there, or {name}: {{"column": {lacking}, "optional": true}} to send it without"#
        ));
    }
    if faults.is_empty() { Ok(()) } else { Err(Misfit { code: "MISSING_COLUMN", message: faults.join("; ") }) }
}

fn feeds_a_field(source: &Source, binding: &Binding) -> bool {
    let fields = &source.input.fields;
    let is_vendors = |header: &str| !source.is_table() && is_vendors_key(header, fields);
    binding
        .columns
        .iter()
        .any(|column| matches!(column.usage, Usage::Own(_) | Usage::Shared) || is_vendors(&column.header))
        || source.input.rules.iter().flat_map(Rule::columns).any(|column| !source.lacks(column))
}

fn nothing_fits() -> Misfit {
    let message = r#"no column feeds any field of the target. If the file has its header, add a line such as "mapping": {"FIELD": "Your column"} to the entry: `cuttle apis CODE` lists the fields"#;
    Misfit { code: "NO_COLUMN_USED", message: message.to_owned() }
}
