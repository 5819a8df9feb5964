//! What a vendor remembers between calls.

use std::collections::BTreeMap;

use serde_json::Value;

/// What a stand-in has at hand besides the call.
pub(crate) struct VendorState<'a> {
    pub refused: &'a [&'a str],
    pub state: &'a mut BTreeMap<String, Value>,
    pub tokens: &'a mut crate::oauth::Tokens,
}

impl VendorState<'_> {
    /// Null until something has been put there.
    pub(super) fn slot(&mut self, key: &str) -> &mut Value {
        self.state.entry(key.to_owned()).or_default()
    }

    /// 1, 2, 3 and so on, for each name.
    pub(super) fn next(&mut self, name: &str) -> u64 {
        let counter = self.slot(&format!("count/{name}"));
        *counter = (counter.as_u64().unwrap_or(0) + 1).into();
        counter.as_u64().unwrap_or(0)
    }

    /// Whether the vendor has not had this key before.
    pub(super) fn is_new(&mut self, key: &str) -> bool {
        self.state.insert(format!("seen/{key}"), Value::Null).is_none()
    }

    /// Whether the sandbox has been told to refuse this row.
    pub(super) fn refuses(&self, row: &Value) -> bool {
        !self.refused.is_empty() && self.refused.iter().any(|text| row.to_string().contains(text))
    }
}
