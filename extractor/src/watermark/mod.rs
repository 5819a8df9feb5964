//! Watermarks: comparing the values of their field, finding how far a pull may move them, and what to ask for next.

mod advance;
mod mark;
mod range;
mod since;

pub(crate) use advance::{Advance, Movement};
pub(crate) use mark::{Mark, WrittenMark};
pub(crate) use range::{End, Range, RangeError};
pub(crate) use since::{FormatError, since};
