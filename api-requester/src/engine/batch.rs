//! Turning records into rows, and rows into batches that fit a request.

use cuttle_shared::Time;
use cuttle_shared::slice::Record;

use crate::json::Object;
use crate::target::{Capacity, Place, Refusal, Row, Target};

pub(crate) fn prepare(target: &dyn Target, record: Record<'_>, now: Time) -> Result<Row, Refusal> {
    let text = std::str::from_utf8(record.bytes).map_err(|error| {
        Refusal::new(
            "INVALID_TEXT",
            format!("the line is not UTF-8 at byte {}: save the file as UTF-8", error.valid_up_to() + 1),
        )
    })?;
    let object = Object::parse(text).map_err(|error| match error.is_data() {
        true => Refusal::new("INVALID_JSON", "the line must be a JSON object, in braces"),
        false => {
            Refusal::new("INVALID_JSON", format!("the line is not JSON: {}", error.to_string().replace("line 1 ", "")))
        }
    })?;
    let (row, capacity) = (target.prepare(object, Place { line: record.line, now })?, target.capacity());
    if row.bytes.len() > capacity.bytes {
        let (size, most) = (row.bytes.len(), capacity.bytes);
        return Err(Refusal::new(
            "TOO_LARGE",
            format!("the record makes {size} bytes, and a request holds at most {most}"),
        ));
    }
    Ok(row)
}

/// The rows of one request, as they are gathered.
pub(crate) struct Packer {
    capacity: Capacity,
    most_rows: usize,
    rows: Vec<Row>,
    bytes: usize,
    weight: usize,
}

impl Packer {
    pub(crate) fn new(target: &dyn Target, most_rows: usize) -> Self {
        Self { capacity: target.capacity(), most_rows, rows: Vec::new(), bytes: 0, weight: 0 }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.rows.len() >= self.most_rows
    }

    /// Gives the row back if it needs a request of its own. The first row always fits.
    pub(crate) fn add(&mut self, row: Row) -> Result<(), Row> {
        let mut bytes = row.bytes.len();
        if let Some(first) = self.rows.first() {
            bytes = self.bytes + 1 + row.bytes.len() - row.shared;
            let alike = first.bytes[..first.shared] == row.bytes[..row.shared];
            if self.is_full()
                || !alike
                || bytes > self.capacity.bytes
                || self.weight + row.weight > self.capacity.weight
            {
                return Err(row);
            }
        }
        (self.bytes, self.weight) = (bytes, self.weight + row.weight);
        self.rows.push(row);
        Ok(())
    }

    pub(crate) fn take(&mut self) -> Vec<Row> {
        self.weight = 0;
        std::mem::take(&mut self.rows)
    }
}
