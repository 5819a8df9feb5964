//! Google Sheets: the sheet is cleared and resized, and the file is pasted in pieces, each at a fixed place, so that
//! any step can be repeated.

use async_trait::async_trait;
use cuttle_shared::model::Intake;
use cuttle_shared::text::{Decoder, csv};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::api::Api;
use crate::config::schema::{Kind, optional, required};
use crate::config::template::url_encode;
use crate::http::{Reply, Route};
use crate::job::{Content, Steps};
use crate::target::{Job, Outcome, Quota, Sender, Setup, Spec, Trouble};

pub(super) const SPEC: Spec = Spec {
    code: "GS",
    title: "Google Sheets",
    keys: &[
        optional("spreadsheetId", Kind::Text),
        optional("spreadsheetUrl", Kind::Text),
        required("sheetName", Kind::Text),
        optional("sheetHeader", Kind::Text),
        optional(
            "pasteData",
            Kind::Object(&[
                optional(
                    "coordinate",
                    Kind::Object(&[optional("rowIndex", Kind::Count), optional("columnIndex", Kind::Count)]),
                ),
                optional("delimiter", Kind::Text),
                optional("type", Kind::Text),
            ]),
        ),
        optional("requestLength", Kind::Count),
        optional("allowFormulas", Kind::Flag),
    ],
    // 60 a minute for a user, 300 for a project.
    qps: (1.0, Some(5.0)),
    quota: Quota::PerApi,
    intake: Intake::Whole,
    scope: Some("spreadsheets"),
    timeout: std::time::Duration::from_secs(180),
    example: (
        r#"{"auth": {"keyFile": "service-account.json"}, "spreadsheetId": "1ExampleSpreadsheetId", "sheetName": "Products"}"#,
        "id,title,price\n1001,Blue mug,9.90\n1002,Red teapot,24.00\n",
    ),
    build,
    ..Spec::BASE
};

const MOST_CELLS: u64 = 10_000_000;
const SETTINGS: &str = "`spreadsheetId`, and that the spreadsheet is shared with that account";

struct Sheets {
    route: Route,
    sheet: String,
    header: String,
    /// The row and the column that the header starts at.
    corner: [u64; 2],
    delimiter: u8,
    paste_type: String,
    piece_bytes: usize,
    allow_formulas: bool,
    encoding: Option<String>,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let (entry, id) = (&setup.entry.value, &setup.entry.id);
    let (text, paste) = (|value: &Value| value.as_str().map(str::to_owned), &entry["pasteData"]);
    let in_url =
        || Some(entry["spreadsheetUrl"].as_str()?.split("/d/").nth(1)?.split(['/', '?', '#']).next()?.to_owned());
    let spreadsheet = text(&entry["spreadsheetId"])
        .or_else(in_url)
        .ok_or_else(|| format!("{id} needs spreadsheetId, or a spreadsheetUrl with /d/ID in it"))?;
    let &[delimiter] = paste["delimiter"].as_str().unwrap_or(",").as_bytes() else {
        return Err(format!("{id}.pasteData.delimiter must be one character"));
    };
    Sender::job(Sheets {
        route: setup.route(&format!("https://sheets.googleapis.com/v4/spreadsheets/{}", url_encode(&spreadsheet)))?,
        sheet: text(&entry["sheetName"]).unwrap_or_default(),
        header: text(&entry["sheetHeader"]).unwrap_or_default(),
        corner: ["rowIndex", "columnIndex"].map(|key| paste["coordinate"][key].as_u64().unwrap_or(0).min(MOST_CELLS)),
        delimiter,
        paste_type: text(&paste["type"]).unwrap_or_else(|| "PASTE_NORMAL".into()),
        piece_bytes: entry["requestLength"].as_u64().filter(|bytes| *bytes > 0).unwrap_or(1_000_000) as usize,
        allow_formulas: entry["allowFormulas"] == true,
        encoding: text(&entry["input"]["encoding"]),
    })
}

/// The rows of the file, as they are read.
struct Table {
    content: Content,
    decoder: Decoder,
    text: Vec<u8>,
    start: usize,
    at_end: bool,
    line: u64,
}

impl Table {
    async fn next(&mut self, delimiter: u8) -> Result<Option<Vec<String>>, Trouble> {
        while !(self.at_end && self.start == self.text.len()) {
            let mut cells = Vec::new();
            match csv::row(&self.text[self.start..], delimiter, self.at_end, &mut cells) {
                csv::Parsed::Row { bytes, lines } => {
                    let cells: Result<Vec<_>, _> =
                        cells.into_iter().map(|cell| String::from_utf8(cell.into_owned())).collect();
                    let cells = cells.map_err(|_| self.unusable("is not text. Sheets takes a CSV file"))?;
                    (self.start, self.line) = (self.start + bytes, self.line + lines);
                    return Ok(Some(cells));
                }
                csv::Parsed::Incomplete if self.text.len() - self.start < 5_000_000 => {
                    self.text.drain(..std::mem::take(&mut self.start));
                    let piece = self.content.next(256 * 1024).await?;
                    self.at_end = piece.is_none();
                    self.decoder.push(&piece.unwrap_or_default(), self.at_end, &mut self.text);
                }
                _ => return Err(self.unusable("has a quote that is not closed where its cell ends")),
            }
        }
        Ok(None)
    }

    fn unusable(&self, why: &str) -> Trouble {
        Trouble::Unusable("INVALID_ROW", format!("line {} {why}; the sheet is left as it was", self.line))
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Step {
    /// The sheet that has been cleared, and how many of the file's rows are in it.
    sheet: Option<i64>,
    pasted: u64,
}

impl Sheets {
    async fn table(&self, steps: &Steps<'_, '_>) -> Result<Table, Trouble> {
        let decoder = Decoder::new(self.encoding.as_deref())
            .ok_or_else(|| Trouble::Setup("`input.encoding` is unknown".into()))?;
        Ok(Table { content: steps.content().await?, decoder, text: Vec::new(), start: 0, at_end: false, line: 1 })
    }

    async fn update(&self, api: &mut Api<'_>, requests: Value) -> Result<Value, Trouble> {
        let (route, body) = (self.route.join(":batchUpdate"), json!({"requests": requests}));
        let judge = |reply: &Reply| match reply.by_google_status(SETTINGS) {
            Outcome::Refused(refusal) => Trouble::Unusable("REFUSED", refusal.message).into(),
            outcome => outcome,
        };
        api.look_up(|| route.json(&body), judge).await
    }

    fn paste(&self, sheet: i64, row: u64, data: &str) -> Value {
        let coordinate = json!({"sheetId": sheet, "rowIndex": self.corner[0] + row, "columnIndex": self.corner[1]});
        json!({"pasteData": {"coordinate": coordinate, "data": data, "type": self.paste_type, "delimiter": char::from(self.delimiter)}})
    }

    /// Reads the whole file first, so that one which cannot go leaves the sheet alone. Returns the sheet's id.
    async fn clear(&self, steps: &mut Steps<'_, '_>, header: (u64, usize)) -> Result<i64, Trouble> {
        let (mut table, (mut rows, mut columns)) = (self.table(steps).await?, header);
        while let Some(cells) = table.next(self.delimiter).await? {
            (rows, columns) = (rows + 1, columns.max(cells.len()));
            if cells.iter().any(|cell| cell.len() > 50_000 && cell.chars().count() > 50_000) {
                return Err(Trouble::Unusable(
                    "TOO_LARGE",
                    format!("a cell before line {} is over Sheets' limit of 50,000 characters", table.line),
                ));
            }
        }
        let [rows, columns] = [rows + self.corner[0], columns as u64 + self.corner[1]].map(|count| count.max(1));
        if rows.saturating_mul(columns) > MOST_CELLS {
            return Err(Trouble::Unusable(
                "TOO_LARGE",
                format!("{rows} rows of {columns} columns are over Sheets' limit of 10 million cells"),
            ));
        }
        let route = self.route.join("?fields=sheets.properties");
        let spreadsheet = steps.api.look_up(|| route.get(), |reply| reply.by_google_status(SETTINGS)).await?;
        let mut sheets = spreadsheet["sheets"].as_array().into_iter().flatten().map(|sheet| &sheet["properties"]);
        let lacking =
            || Trouble::Setup(format!("the spreadsheet has no sheet {:?}: add it, or correct `sheetName`", self.sheet));
        let properties = sheets.find(|sheet| sheet["title"] == self.sheet.as_str()).ok_or_else(lacking)?;
        let (sheet, frozen) = (properties["sheetId"].as_i64().unwrap_or(0), |key: &str| {
            properties["gridProperties"][key].as_u64().unwrap_or(0)
        });
        // A sheet must keep a row and a column that are not frozen.
        let grid = json!({"rowCount": rows.max(frozen("frozenRowCount") + 1), "columnCount": columns.max(frozen("frozenColumnCount") + 1)});
        let mut requests = vec![
            json!({"updateCells": {"range": {"sheetId": sheet}, "fields": "userEnteredValue"}}),
            json!({"updateSheetProperties": {"properties": {"sheetId": sheet, "gridProperties": grid}, "fields": "gridProperties(rowCount,columnCount)"}}),
        ];
        requests.extend((header.0 > 0).then(|| self.paste(sheet, 0, self.header.trim_end_matches(['\r', '\n']))));
        self.update(steps.api, requests.into()).await.map(|_| sheet)
    }
}

#[async_trait]
impl Job for Sheets {
    fn describe(&self) -> String {
        format!("Clear the sheet {:?}, and paste the file into it", self.sheet)
    }

    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        let widths: Vec<_> = csv::rows(self.header.as_bytes(), self.delimiter)
            .map(|(_, cells)| cells.map_or(1, |cells| cells.len()))
            .collect();
        let (header_rows, mut step) = (widths.len() as u64, steps.step::<Step>());
        let sheet = match step.sheet {
            Some(sheet) => sheet,
            None => self.clear(steps, (header_rows, widths.into_iter().max().unwrap_or(0))).await?,
        };
        step.sheet = Some(sheet);
        let (mut table, mut read, mut piece) = (self.table(steps).await?, 0, String::new());
        loop {
            let cells = table.next(self.delimiter).await?;
            read += u64::from(cells.is_some());
            if let Some(cells) = cells.as_ref().filter(|_| read > step.pasted) {
                let cells = cells.iter().map(|cell| if self.allow_formulas { cell.into() } else { csv::defuse(cell) });
                csv::write_row(cells, self.delimiter.into(), &mut piece);
            }
            if piece.len() >= self.piece_bytes || (cells.is_none() && !piece.is_empty()) {
                self.update(
                    steps.api,
                    json!([self.paste(sheet, header_rows + step.pasted, &piece[..piece.len() - 1])]),
                )
                .await?;
                (step.pasted, piece) = (read, String::new());
                steps.save(&step).await?;
            }
            if cells.is_none() {
                return Ok(());
            }
        }
    }
}
