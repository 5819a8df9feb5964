//! The job: which calls replace the sheet, and how it goes on after a crash.

use async_trait::async_trait;
use cuttle_sdk::api::Api;
use cuttle_sdk::config::template::url_encode;
use cuttle_sdk::http::{Reply, Route};
use cuttle_sdk::job::Steps;
use cuttle_sdk::replacing::{Destination, empty_file};
use cuttle_sdk::target::{Job, Outcome, Proof, Trouble};
use cuttle_sdk::text::csv;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::pieces::{Format, Pieces, Survey};
use super::tab::{Size, Tab, clear_and_resize, delete, make_draft, replace_by_draft, sheet_id};

pub(super) const MOST_CELLS: u64 = 10_000_000;
const SETTINGS: &str = "`spreadsheetId`, and that the spreadsheet is shared with that account";

pub(super) struct Sheets {
    pub route: Route,
    pub sheet: String,
    pub destination: Destination,
    pub temporary_sheet: bool,
    pub allow_empty: bool,
    pub header: String,
    /// Where the header starts, counted from 0.
    pub first_row: u64,
    pub first_column: u64,
    pub paste_type: String,
    pub format: Format,
}

#[derive(Default, Serialize, Deserialize)]
struct Step {
    /// The sheet or the draft that has been cleared, and how many of the file's rows are in it.
    sheet: Option<i64>,
    pasted: u64,
}

/// Without the empty cells at its end.
fn texts<'a>(cells: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut texts: Vec<_> = cells.into_iter().map(str::trim).collect();
    texts.truncate(texts.iter().rposition(|text| !text.is_empty()).map_or(0, |last| last + 1));
    texts
}

/// A sheet that a call changes, by its id.
#[derive(Clone, Copy)]
enum Sheet {
    Destination(i64),
    Draft(i64),
}

impl Sheets {
    fn header_rows(&self) -> Vec<Vec<String>> {
        csv::rows(self.header.as_bytes(), self.format.delimiter).map(|(_, cells)| cells.unwrap_or_default()).collect()
    }

    fn size(&self, survey: &Survey) -> Result<Size, Trouble> {
        let header = self.header_rows();
        let widest = header.iter().map(|cells| cells.len() as u64).fold(survey.columns, u64::max);
        let rows = (self.first_row + header.len() as u64 + survey.rows).max(1);
        let columns = self.first_column + widest.max(1);
        if rows.saturating_mul(columns) > MOST_CELLS {
            let message = format!("{rows} rows of {columns} columns are over Sheets' limit of 10 million cells");
            return Err(Trouble::Unusable("TOO_LARGE", message));
        }
        Ok(Size { rows, columns })
    }

    async fn update(&self, api: &mut Api<'_>, requests: Vec<Value>) -> Result<(), Trouble> {
        // A second try of these would be refused. The next turn looks whether the first has arrived.
        let adds_or_deletes = |request: &Value| {
            ["addSheet", "duplicateSheet", "deleteSheet"].iter().any(|kind| request.get(kind).is_some())
        };
        let is_safe_to_repeat = !requests.iter().any(adds_or_deletes);
        let route = self.route.join(":batchUpdate");
        let body = json!({"requests": requests});
        let judge = |reply: &Reply| match reply.by_google_status(SETTINGS) {
            Outcome::Refused(refusal) => Trouble::Unusable("REFUSED", refusal.message).into(),
            Outcome::Accepted if !reply.json::<Value>().is_some_and(|body| body.is_object()) => reply.garbled().into(),
            outcome => outcome,
        };
        api.call_with(is_safe_to_repeat, || route.json(&body), judge).await.map(drop)
    }

    fn paste(&self, sheet: i64, row: u64, data: &str) -> Value {
        let coordinate = json!({"sheetId": sheet, "rowIndex": self.first_row + row, "columnIndex": self.first_column});
        json!({"pasteData": {"coordinate": coordinate, "data": data, "type": self.paste_type, "delimiter": char::from(self.format.delimiter)}})
    }

    async fn tabs(&self, api: &mut Api<'_>) -> Result<Vec<Tab>, Trouble> {
        let route = self.route.join("?fields=sheets.properties");
        let spreadsheet = api.look_up(|| route.get(), |reply| reply.by_google_status(SETTINGS)).await?;
        let sheets = spreadsheet["sheets"].as_array().into_iter().flatten();
        Ok(sheets.filter_map(|sheet| Tab::deserialize(&sheet["properties"]).ok()).collect())
    }

    /// Two sheets cannot differ only in case, and the other may be someone else's.
    fn refuse_near_name(&self, tabs: &[Tab]) -> Result<(), Trouble> {
        if let Some(Tab { title, .. }) = tabs.iter().find(|tab| tab.title.to_lowercase() == self.sheet.to_lowercase()) {
            let why = format!("the spreadsheet has a sheet {title:?}, and none {:?}: correct `sheetName`", self.sheet);
            return Err(Trouble::Setup(why));
        }
        Ok(())
    }

    async fn add_sheet(&self, api: &mut Api<'_>, tabs: &[Tab]) -> Result<Tab, Trouble> {
        self.refuse_near_name(tabs)?;
        let mut id = sheet_id(&[&self.sheet]);
        while tabs.iter().any(|tab| tab.sheet_id == id) {
            id += 1;
        }
        let properties =
            json!({"sheetId": id, "title": self.sheet, "gridProperties": {"rowCount": 1, "columnCount": 1}});
        self.update(api, vec![json!({"addSheet": {"properties": properties}})]).await?;
        Ok(Tab { sheet_id: id, title: self.sheet.clone(), ..Tab::default() })
    }

    /// A lone row is a header if `sheetHeader` has it, or the sheet has it above other rows.
    async fn has_rows(&self, api: &mut Api<'_>, tab: &Tab, survey: &Survey) -> Result<bool, Trouble> {
        if survey.rows_with_text != 1 {
            return Ok(survey.rows_with_text > 1);
        }
        let row = texts(survey.first_row_with_text.iter().map(String::as_str));
        if !self.header.is_empty() {
            return Ok(!self.header_rows().iter().any(|cells| texts(cells.iter().map(String::as_str)) == row));
        }
        let first = self.first_row + 1;
        if tab.grid_properties.row_count <= first {
            return Ok(true);
        }
        let range = format!("'{}'!{first}:{}", self.sheet.replace('\'', "''"), first + 1);
        let route = self.route.join(&format!("/values/{}", url_encode(&range)));
        let top = api.look_up(|| route.get(), |reply| reply.by_google_status(SETTINGS)).await?;
        let cells = top["values"][0].as_array().into_iter().flatten().skip(self.first_column as usize);
        Ok(top["values"][1].is_null() || texts(cells.map(|cell| cell.as_str().unwrap_or_default())) != row)
    }

    /// Pastes what the sheet still lacks of the file. If that is all of it, `requests` and then the clearing of the
    /// sheet go in one call with the first piece.
    async fn fill(
        &self,
        steps: &mut Steps<'_, '_>,
        filling: Sheet,
        size: Size,
        mut step: Step,
        mut requests: Vec<Value>,
    ) -> Result<(), Trouble> {
        let (Sheet::Destination(sheet) | Sheet::Draft(sheet)) = filling;
        let header_rows = self.header_rows().len() as u64;
        if step.sheet != Some(sheet) {
            step = Step { sheet: Some(sheet), pasted: 0 };
            requests.extend(clear_and_resize(sheet, size));
            if header_rows > 0 {
                requests.push(self.paste(sheet, 0, self.header.trim_end_matches(['\r', '\n'])));
            }
        }
        let mut pieces = Pieces::open(&self.format, steps).await?;
        while let Some(piece) = pieces.next(step.pasted).await? {
            requests.push(self.paste(sheet, header_rows + step.pasted, &piece.text));
            self.change(steps, std::mem::take(&mut requests), filling).await?;
            step.pasted += piece.rows;
            steps.save(&step).await?;
        }
        if requests.is_empty() { Ok(()) } else { self.change(steps, requests, filling).await }
    }

    async fn change(&self, steps: &mut Steps<'_, '_>, requests: Vec<Value>, sheet: Sheet) -> Result<(), Trouble> {
        if let Sheet::Draft(_) = sheet {
            return self.update(steps.api, requests).await;
        }
        steps.before_delivery().await?;
        let updated = self.update(steps.api, requests).await;
        steps.after_delivery(updated)
    }

    /// `requests` make the draft, unless it is there.
    async fn fill_through_draft(
        &self,
        steps: &mut Steps<'_, '_>,
        tab: &Tab,
        draft: i64,
        size: Size,
        requests: Vec<Value>,
    ) -> Result<(), Trouble> {
        let step = if requests.is_empty() { steps.step() } else { Step::default() };
        steps.save(&step).await?;
        let mut done = self.fill(steps, Sheet::Draft(draft), size, step, requests).await;
        if done.is_ok() {
            done =
                self.change(steps, replace_by_draft(tab.sheet_id, draft, size), Sheet::Destination(tab.sheet_id)).await;
        }
        let Err(refusal @ Trouble::Unusable(..)) = done else { return done };
        // If this fails, the draft was never made, or the next file removes it.
        let _ = self.update(steps.api, vec![delete(draft)]).await;
        Err(refusal.within(
            "the sheet is left as it was. If the spreadsheet has no room for a second copy of it, set \
             `temporarySheet` to false: ",
        ))
    }
}

#[async_trait]
impl Job for Sheets {
    fn describe(&self) -> String {
        format!("Clear the sheet {:?}, and paste the file into it", self.sheet)
    }

    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        self.destination.begin(steps).await?;
        let survey = Pieces::open(&self.format, steps).await?.survey().await?;
        let size = self.size(&survey)?;
        let tabs = self.tabs(steps.api).await?;
        let step = steps.step::<Step>();
        let tab = match tabs.iter().find(|tab| tab.title == self.sheet) {
            Some(tab) if step.sheet.is_some() || self.allow_empty => tab.clone(),
            Some(tab) if self.has_rows(steps.api, tab, &survey).await? => tab.clone(),
            Some(_) => return Err(empty_file(&format!("the sheet {:?}", self.sheet))),
            None => self.add_sheet(steps.api, &tabs).await?,
        };
        let size = tab.fit(size);
        let draft = sheet_id(&[&steps.task.id, &steps.round().to_string(), &self.sheet]);
        let needs_draft = self.temporary_sheet && survey.pieces > 1 && step.sheet != Some(tab.sheet_id);
        let left = tabs.iter().find(|other| other.title == tab.draft_title()).map(|left| left.sheet_id);
        if needs_draft && left == Some(draft) && step.sheet == left {
            return self.fill_through_draft(steps, &tab, draft, size, Vec::new()).await;
        }
        if let Some(left) = left {
            self.update(steps.api, vec![delete(left)]).await?;
        }
        if !needs_draft {
            return self.fill(steps, Sheet::Destination(tab.sheet_id), size, step, Vec::new()).await;
        }
        let last_index = tabs.len() - usize::from(left.is_some());
        self.fill_through_draft(steps, &tab, draft, size, make_draft(&tab, draft, last_index)).await
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let tabs = self.tabs(api).await?;
        // Every spreadsheet has a sheet.
        if tabs.is_empty() {
            return Err(Trouble::Setup("the reply is not the API's. Check `endpoint` and any proxy".into()));
        }
        let proved = if tabs.iter().any(|tab| tab.title == self.sheet) {
            format!("the spreadsheet can be read, and has the sheet {:?}", self.sheet)
        } else {
            self.refuse_near_name(&tabs)?;
            format!("the spreadsheet can be read. It has no sheet {:?}, so the first file would add it", self.sheet)
        };
        Ok(Proof::confirmed(proved, "that it is shared for editing: a viewer passes too"))
    }
}
