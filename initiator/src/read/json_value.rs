//! One JSON value in a stream of text: where it ends, and handing it on as a record.

use cuttle_shared::Result;

use super::sink::Sink;

/// Finds where one value ends, across any number of windows.
#[derive(Default)]
pub(super) struct Scan {
    /// Whether the value is in an object, whose brace may end it.
    is_member: bool,
    depth: u64,
    in_string: bool,
    escaped: bool,
    pub scanned: usize,
}

impl Scan {
    pub(super) fn of_member() -> Self {
        Self { is_member: true, ..Self::default() }
    }

    pub(super) fn end(&mut self, window: &[u8]) -> Option<usize> {
        for (at, byte) in window.iter().enumerate().skip(self.scanned) {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' if self.depth == 1 => return Some(at + 1),
                b'}' | b']' if self.depth > 1 => self.depth -= 1,
                b'}' if self.is_member => return Some(at.max(1)),
                b',' | b']' | b'\n' | b'\r' if self.depth == 0 => return Some(at.max(1)),
                _ => {}
            }
        }
        self.scanned = window.len();
        None
    }
}

/// Puts a value on one line. A line break inside a string was not JSON, and a tab there is not either.
pub(super) fn flatten(json: &mut [u8]) {
    for byte in json.iter_mut().filter(|byte| matches!(byte, b'\n' | b'\r')) {
        *byte = b'\t';
    }
}

pub(super) fn emit(line: u64, json: &[u8], sink: &mut dyn Sink) -> Result<()> {
    if json.starts_with(b"{") {
        sink.record(line, json)
    } else {
        sink.unreadable(line, "INVALID_JSON", "the record must be a JSON object, in braces", json)
    }
}
