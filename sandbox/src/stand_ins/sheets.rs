//! Google Sheets. Every spreadsheet has the sheets `Sheet1` and `Products`, which share one grid. A paste does not
//! grow the grid, and a cell that begins with `=` is kept as a formula.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Desk, StandIn};
use crate::call::{Answer, Call, csv_rows, list};

pub(super) const GS: StandIn = StandIn {
    api: "GS",
    serves: |call| call.path.starts_with("/v4/spreadsheets/"),
    carries_records: |call| call.text().contains("pasteData"),
    scope: Some("spreadsheets"),
    limit: Some((60, Duration::from_secs(60))),
    answer,
    ..StandIn::BASE
};

fn answer(call: &Call, desk: &mut Desk<'_>) -> Answer {
    if !call.path.ends_with(":batchUpdate") {
        let sheets = [(0, "Sheet1"), (7, "Products")]
            .map(|(id, title)| json!({"properties": {"sheetId": id, "title": title, "gridProperties": {}}}));
        return Answer::ok(json!({"sheets": sheets}));
    }
    // One invalid part, and nothing is applied.
    let (mut grid, mut stored, body) = (desk.slot("GS/grid").clone(), Vec::new(), call.json());
    for request in list(&body["requests"]) {
        let (size, paste) = (&request["updateSheetProperties"]["properties"]["gridProperties"], &request["pasteData"]);
        let number = |value: &Value| value.as_u64().unwrap_or(0) as usize;
        if request["updateCells"].is_object() {
            grid["cells"] = json!({});
        } else if size.is_object() {
            (grid["rows"], grid["columns"]) = (size["rowCount"].clone(), size["columnCount"].clone());
        } else {
            let delimiter = paste["delimiter"].as_str().and_then(|delimiter| delimiter.chars().next()).unwrap_or(',');
            let (top, left) = (number(&paste["coordinate"]["rowIndex"]), number(&paste["coordinate"]["columnIndex"]));
            for (at, cells) in (top..).zip(csv_rows(paste["data"].as_str().unwrap_or_default(), delimiter)) {
                let cell = |text: String| {
                    if text.starts_with('=') {
                        json!({"formula": text})
                    } else {
                        text.strip_prefix('\'').unwrap_or(&text).into()
                    }
                };
                let row: Value = cells.into_iter().map(cell).collect();
                if at >= number(&grid["rows"])
                    || left + list(&row).len() > number(&grid["columns"])
                    || desk.refuses(&row)
                {
                    return Answer::invalid("The data does not fit the grid.");
                }
                stored.extend((grid["cells"][at.to_string()] != row).then(|| row.clone()));
                grid["cells"][at.to_string()] = row;
            }
        }
    }
    *desk.slot("GS/grid") = grid;
    Answer::ok(json!({"spreadsheetId": "sandbox", "replies": vec![json!({}); list(&body["requests"]).len()]}))
        .storing(stored)
}
