//! JSON Lines that cannot be cut in place, and JSON arrays. Records are found here, and parsed only at sending.

use cuttle_shared::layout::{Layout, Shape};
use cuttle_shared::slice::{too_large, trim};
use cuttle_shared::text::csv::{count_lines, line_end};
use cuttle_shared::{Error, Result};

use super::json_shape::read_frame;
use super::json_value::{Scan, emit, flatten};
use super::sink::Sink;
use super::text::Text;

pub(super) fn read_lines(text: &mut Text, _: &Layout, sink: &mut dyn Sink) -> Result<()> {
    while !text.is_finished() {
        match line_end(text.window(), text.at_end) {
            Some((end, next)) => {
                let record = trim(&text.window()[..end]);
                if !record.is_empty() {
                    emit(text.line, record, sink)?;
                }
                text.pass(next, 1);
            }
            None if text.is_too_long() => {
                let line = text.line;
                text.skip_long_line()?;
                sink.unreadable(line, too_large().0, &too_large().1, b"")?;
            }
            None => text.fill()?,
        }
    }
    Ok(())
}

fn cut_short(line: u64) -> Error {
    Error::Invalid(format!("the JSON is cut short or its brackets and quotes do not match, from line {line} on"))
}

pub(super) fn read_values(text: &mut Text, layout: &Layout, sink: &mut dyn Sink) -> Result<()> {
    let path: Vec<&str> = match &layout.shape {
        None => Vec::new(),
        Some(Shape::Under(path)) => path.split('.').collect(),
        Some(frame) => return read_frame(text, frame, sink),
    };
    let mut values = Values { text, sink, json: Vec::new() };
    let mut in_array = false;
    while let Some(byte) = values.next_byte()? {
        if matches!(byte, b'[' | b']') && in_array == (byte == b']') {
            in_array = !in_array;
            values.text.pass(1, 0);
        } else if path.is_empty() {
            values.record()?;
        } else {
            let line = values.text.line;
            if !values.records_under(&path)? {
                let path = path.join(".");
                return Err(Error::Invalid(format!(
                    "the JSON at line {line} has no list of records under {path:?}: check `input.records`"
                )));
            }
        }
    }
    if in_array { Err(cut_short(values.text.line)) } else { Ok(()) }
}

struct Values<'a> {
    text: &'a mut Text,
    sink: &'a mut dyn Sink,
    json: Vec<u8>,
}

impl Values<'_> {
    /// Passes over spaces and commas.
    fn next_byte(&mut self) -> Result<Option<u8>> {
        loop {
            match *self.text.window() {
                [] | [b'\r'] if !self.text.at_end => self.text.fill()?,
                [] => return Ok(None),
                [b'\r', b'\n', ..] => self.text.pass(2, 1),
                [b'\r' | b'\n', ..] => self.text.pass(1, 1),
                [b' ' | b'\t' | b',' | 0x1a, ..] => self.text.pass(1, 0),
                [byte, ..] => return Ok(Some(byte)),
            }
        }
    }

    /// Passes over `expected`, if that comes next. The text must go on.
    fn take(&mut self, expected: u8) -> Result<bool> {
        let is_next = self.next_byte()?.ok_or_else(|| cut_short(self.text.line))? == expected;
        self.text.pass(usize::from(is_next), 0);
        Ok(is_next)
    }

    /// Moves the next value to `json`. `false` if it is too long for that.
    fn value(&mut self, mut scan: Scan) -> Result<bool> {
        let text = &mut *self.text;
        let line = text.line;
        let mut whole = true;
        let end = loop {
            match scan.end(text.window()) {
                Some(end) => break end,
                None if text.at_end => return Err(cut_short(line)),
                None if text.is_too_long() => {
                    let passed = text.window().len() - usize::from(text.window().ends_with(b"\r"));
                    scan.scanned -= passed;
                    whole = false;
                    text.pass(passed, count_lines(&text.window()[..passed]));
                }
                None => text.fill()?,
            }
        };
        let value = &text.window()[..end];
        self.json.clear();
        self.json.extend_from_slice(value);
        flatten(&mut self.json);
        text.pass(end, count_lines(value));
        Ok(whole)
    }

    fn record(&mut self) -> Result<()> {
        let line = self.text.line;
        if self.value(Scan::default())? {
            emit(line, &self.json, self.sink)
        } else {
            self.sink.unreadable(line, too_large().0, &too_large().1, b"")
        }
    }

    fn key(&mut self) -> Result<String> {
        loop {
            let mut keys = serde_json::Deserializer::from_slice(self.text.window()).into_iter::<String>();
            match keys.next() {
                Some(Ok(key)) => {
                    let length = keys.byte_offset();
                    self.text.pass(length, 0);
                    return if self.take(b':')? { Ok(key) } else { Err(cut_short(self.text.line)) };
                }
                Some(Err(error)) if error.is_eof() && !self.text.at_end && !self.text.is_too_long() => {
                    self.text.fill()?
                }
                _ => return Err(cut_short(self.text.line)),
            }
        }
    }

    /// Reads the list at `path` in the next value, and passes over the rest. `false` if there is no such list.
    fn records_under(&mut self, path: &[&str]) -> Result<bool> {
        let Some((wanted, deeper)) = path.split_first() else {
            if !self.take(b'[')? {
                return Ok(false);
            }
            while !self.take(b']')? {
                self.record()?;
            }
            return Ok(true);
        };
        if !self.take(b'{')? {
            return Ok(false);
        }
        let mut found = false;
        while !self.take(b'}')? {
            let key = self.key()?;
            // A key may have dots of its own, as `odata.value` has.
            let rest = if key == *wanted { Some(deeper) } else { (key == path.join(".")).then_some(&[][..]) };
            if let Some(rest) = rest {
                if !self.records_under(rest)? {
                    return Ok(false);
                }
                found = true;
            } else {
                self.next_byte()?;
                self.value(Scan::of_member())?;
            }
        }
        Ok(found)
    }
}
