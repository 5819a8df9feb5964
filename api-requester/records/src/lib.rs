//! From a record as the file has it to one as the target wants it: columns find their fields, text gets its type,
//! identifiers are hashed, and the entry's `mapping`, `keep` and `drop` are applied. It all happens at sending, so a
//! corrected config and a replay are enough to mend a record.
//!
//! It knows a target only by the fields that it declares.

mod cell;
mod cells;
mod columns;
mod draft;
mod error;
mod fields;
mod input;
pub mod json;
mod json_keys;
mod key;
mod kind;
mod mapper;
mod non_finite;
mod orders;
mod report;
mod rules;
mod search;
mod source;
mod stops;
mod suppression;
mod tree;
mod vocabulary;

pub use cell::identifier::hash_as_it_is;
pub use error::{FieldError, InputError};
pub use fields::{ExtraColumns, Field, Fields, OtherKeys, Suppression, field};
pub use input::{INPUT, Input, typed};
pub use key::{Identity, KeyMaker};
pub use kind::{EMAIL, Form, Identifier, NAME, PHONE, STREET, Type, Vendor};
pub use mapper::{LeftOut, Mapped, Names, RecordMapper};
pub use report::{ColumnUse, Role};
pub use rules::condition::CONDITIONS;
pub use rules::mapping::MAPPING;
pub use search::Sought;
pub use suppression::section::{SUPPRESS_KEYS, check_suppress};
pub use vocabulary::meaning::Meaning;
