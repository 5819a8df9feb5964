//! The mapped rows as a CSV or JSON Lines file in the bucket, for a person to review or an external table to read.

use async_trait::async_trait;
use cuttle_sdk::api::Api;
use cuttle_sdk::bucket::{Pipe, pipe};
use cuttle_sdk::config::schema::{Kind, optional, required};
use cuttle_sdk::file_name::plain_name;
use cuttle_sdk::input::ExtraColumns;
use cuttle_sdk::job::Steps;
use cuttle_sdk::json::Object;
use cuttle_sdk::model::Intake;
use cuttle_sdk::replacing::Destination;
use cuttle_sdk::target::{Encode, Job, Place, Proof, Refusal, Row, Sender, Setup, Spec, Trouble};
use cuttle_sdk::text::csv;

use crate::output_folder::{self, FolderError};

pub(super) const SPEC: Spec = Spec {
    code: "FILE",
    title: "A file in the bucket",
    keys: Config::KEYS,
    qps: (100.0, None),
    intake: Intake::Bundle,
    http: false,
    example: (
        r#"{"folder": "review", "format": "csv", "mapping": {"amount": {"column": "cents", "scale": 0.01}}}"#,
        "id,cents\nA-1001,4990\nA-1002,12000\n",
    ),
    build,
    ..Spec::BASE
};

/// How many bytes go to the bucket at a time.
const PIECE: usize = 256 * 1024;

cuttle_sdk::config! {
    struct Config {
        /// The folder of the bucket to write to. It cannot be the watched one, processed/, failed/ or work/.
        folder: String = required("folder", Kind::Path),
        /// The name to write, in which `TIMESTAMP` is the time of the file's arrival. By default, the incoming file's
        /// name and id.
        file_name: Option<String> = optional("fileName", Kind::Path),
        /// CSV or JSON Lines. The default is `csv`, unless `fileName` ends in `.jsonl`.
        format: Option<String> = optional("format", Kind::OneOf(&["csv", "jsonl"])),
        /// Leaves CSV cells that a spreadsheet would run as formulas as they are. By default, they get an apostrophe.
        allow_formulas: bool = optional("allowFormulas", Kind::Flag),
        /// Writes an empty file when there are no rows. By default, nothing is written.
        allow_empty: bool = optional("allowEmpty", Kind::Flag),
    }
}

struct OutputFile {
    /// Without its extension.
    name: String,
    extension: String,
    /// `None` for JSON Lines.
    columns: Option<Vec<String>>,
    /// Whether the records have been read, and have no key that a CSV file could take for a column.
    has_no_columns: bool,
    allow_formulas: bool,
    allow_empty: bool,
    /// If the config gives the name, which another file may then have too.
    destination: Option<Destination>,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let config: Config = setup.entry.typed()?;
    let stated = config.file_name.as_deref();
    let implied_format = if stated.is_some_and(|name| name.ends_with(".jsonl")) { "jsonl" } else { "csv" };
    let format = config.format.as_deref().unwrap_or(implied_format);
    let name = match stated {
        Some(name) => name.replace("TIMESTAMP", &setup.timestamp()),
        None => format!("{}_{}.{format}", stem(&setup.file.name), setup.file.id),
    };
    let id = &setup.entry.id;
    let folder = output_folder::parse(&config.folder).map_err(|error| error.at(id, "folder"))?;
    // The name may have folders of its own.
    let path = output_folder::parse(&(folder + &name)).map_err(|error| error.at(id, "fileName"))?;
    let path = path.trim_end_matches('/').to_owned();

    let dot = path.rfind('.').filter(|dot| !path[*dot..].contains('/')).unwrap_or(path.len());
    setup.fields.extra_columns = if format == "csv" { ExtraColumns::Flat } else { ExtraColumns::Nested };
    if config.allow_empty {
        setup.intake = Intake::BundleOrNone;
    }
    Sender::job(OutputFile {
        name: path[..dot].to_owned(),
        extension: path[dot..].to_owned(),
        columns: (format == "csv").then(Vec::new),
        has_no_columns: false,
        allow_formulas: config.allow_formulas,
        allow_empty: config.allow_empty,
        destination: stated.map(|_| Destination::without_endpoint(setup.entry, "", &path)),
    })
}

/// The start of the incoming file's name, without its tags and extensions.
fn stem(file_name: &str) -> String {
    plain_name(file_name).split('.').find(|stem| !stem.is_empty()).unwrap_or("file").chars().take(50).collect()
}

impl OutputFile {
    fn line<'a>(&self, cells: impl Iterator<Item = std::borrow::Cow<'a, str>>) -> Vec<u8> {
        let mut line = String::new();
        csv::write_row(
            cells.map(|cell| if self.allow_formulas { cell.into_owned() } else { csv::defuse(&cell).into_owned() }),
            ',',
            &mut line,
        );
        line.into_bytes()
    }

    /// Returns whether there is to be an object. It stops early if the bucket fails, which then says why.
    async fn write_rows(&mut self, steps: &mut Steps<'_, '_>, pipe: Pipe) -> Result<bool, Trouble> {
        let mut piece = self.header(steps).await?;
        let mut from = 0;
        while let Some(batch) = steps.gather(self, from, usize::MAX).await? {
            for row in batch.rows {
                piece.extend_from_slice(&row.bytes);
                if piece.len() >= PIECE && pipe.write(std::mem::take(&mut piece).into()).await.is_err() {
                    return Ok(true);
                }
            }
            steps.save(&()).await?;
            from = batch.next;
        }
        let is_wanted = steps.has_rows() || (self.allow_empty && steps.file_is_empty());
        if is_wanted && pipe.write(piece.into()).await.is_ok() {
            steps.before_delivery().await?;
            steps.api.may_send().await?;
            let _ = pipe.finish().await;
        }
        Ok(is_wanted)
    }

    /// Settles the columns of a CSV file, and returns its first line. Other files have none.
    async fn header(&mut self, steps: &mut Steps<'_, '_>) -> Result<Vec<u8>, Trouble> {
        let has_header = self.columns.is_some() && steps.task.slice.lines > 0;
        let (api, input) = steps.api_and_input();
        let Some(input) = input.filter(|_| has_header) else { return Ok(Vec::new()) };
        let columns = input.names(&*api.bucket()).await?.0;
        let header = self.line(columns.iter().map(Into::into));
        self.has_no_columns = columns.is_empty();
        self.columns = Some(columns);
        Ok(header)
    }
}

impl Encode for OutputFile {
    fn prepare<'a>(&'a self, record: Object<'a>, _: Place) -> Result<Row, Refusal> {
        if self.has_no_columns {
            return Err(Refusal::missing("value for any column"));
        }
        Ok(Row::new(match &self.columns {
            Some(columns) if !columns.is_empty() => {
                self.line(columns.iter().map(|name| record.get(name).map(|value| value.display()).unwrap_or_default()))
            }
            _ => [record.to_vec(), vec![b'\n']].concat(),
        }))
    }
}

#[async_trait]
impl Job for OutputFile {
    fn describe(&self) -> String {
        format!("Write {}{} in the bucket", self.name, self.extension)
    }

    fn encoder(&self) -> Option<&dyn Encode> {
        Some(self)
    }

    /// The object appears whole or not at all. A replay writes its rows beside it.
    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        let bucket = steps.api.bucket();
        let replay = if steps.task.counts.accepted > 0 { format!("_replay{}", steps.round()) } else { String::new() };
        let name = format!("{}{replay}{}", self.name, self.extension);
        if name.starts_with(steps.api.outbound_folder()) {
            return Err(Trouble::Setup(FolderError::Watched.at(&steps.api.entry.id, "folder")));
        }
        if let Some(destination) = &self.destination {
            destination.begin(steps).await?;
        }
        let (pipe, content) = pipe();
        let (is_wanted, stored) = tokio::join!(self.write_rows(steps, pipe), bucket.put_stream(&name, content));
        if is_wanted? {
            stored?;
        }
        Ok(())
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        if self.name.starts_with(api.outbound_folder()) {
            return Err(Trouble::Setup(FolderError::Watched.at(&api.entry.id, "folder")));
        }
        api.bucket().list(&self.name).await?;
        Ok(Proof::confirmed("the folder is allowed, and the bucket can be listed", "that it may be written to"))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::testing::{Stopped, Trial};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_name_that_ends_in_jsonl_gets_json_lines() {
        let trial = Trial::new(&SPEC, json!({"folder": "review/", "fileName": "rows.jsonl"}), "id\nA-1\n");
        assert_eq!(trial.description(), "Write review/rows.jsonl in the bucket");
        assert_eq!(&trial.rows()[0].bytes[..], b"{\"id\":\"A-1\"}\n");
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        let stopped = Trial::try_new(&SPEC, json!({"folder": "review", "fileName": "../x.csv"}), "id\n1\n").err();
        assert!(matches!(stopped, Some(Stopped::Config(why)) if why.contains("fileName must be a folder inside")));
    }
}
