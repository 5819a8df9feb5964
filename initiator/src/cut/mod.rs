//! Cutting a file into slices. The same file, plan and cursor always give the same slices.

mod lines;
mod rows;
mod whole;

use std::sync::Arc;

use cuttle_shared::model::{Cursor, File, Plan};
use cuttle_shared::ports::{Bucket, Reader};
use cuttle_shared::slice::{Kind, Slice};
use cuttle_shared::{Error, Result};
use futures::stream::BoxStream;
use tokio::io::AsyncReadExt;

#[derive(Clone, Debug)]
pub struct Cut {
    pub slice: Slice,
    /// Where the next slice starts.
    pub next: Cursor,
    /// Whether this is known to be the last. The stream's end says so too.
    pub last: bool,
    /// The slice's object, where it is not the user's own file. The caller stores it.
    pub content: Option<bytes::Bytes>,
    /// For the file's `warnings`.
    pub warning: Option<String>,
}

/// The slices of a file, from its cursor on. `Invalid` or `Missing` ends the file with that reason.
pub fn cut(bucket: Arc<dyn Bucket>, file: &File, plan: &Plan) -> BoxStream<'static, Result<Cut>> {
    if !plan.intake.is_bytes() && !plan.layout.in_place {
        return rows::cut(crate::read::Source::new(bucket, &file.object, file.size), file, plan);
    }
    let source = Source { bucket, object: file.object.clone(), size: file.size };
    let cursor = file.cursor.unwrap_or_default();
    if plan.intake.is_bytes() { whole::cut(source, plan, cursor) } else { lines::cut(source, plan, cursor) }
}

/// The object that is being cut.
struct Source {
    bucket: Arc<dyn Bucket>,
    object: String,
    size: u64,
}

impl Source {
    async fn open(&self, offset: u64) -> Result<Reader> {
        self.bucket.read(&self.object, offset..self.size).await
    }

    /// Adds to `buffer`. Call it only while bytes are owed: an early end is an error.
    async fn read(&self, reader: &mut Reader, buffer: &mut Vec<u8>) -> Result<()> {
        match reader.read_buf(buffer).await {
            Ok(0) => Err(Error::Invalid(format!("{} has become shorter since it was taken", self.object))),
            Ok(_) => Ok(()),
            Err(error) => Err(Error::io(format!("read {}", self.object), &error)),
        }
    }

    fn cut(&self, kind: Kind, from: Cursor, to: Cursor, lines: u64, digest: String) -> Cut {
        let (object, length) = (self.object.clone(), to.offset - from.offset);
        let slice = Slice {
            kind,
            object,
            offset: from.offset,
            length,
            digest,
            first_line: from.line + 1,
            first_serial: from.line + 1,
            lines,
        };
        Cut { slice, next: to, last: to.offset == self.size, content: None, warning: None }
    }
}
