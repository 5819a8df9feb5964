//! What a warning's code means, where the code alone does not say what to do.

pub(crate) const SEND_IDENTIFIERS: &str = r#""input": {"identifiers": true}"#;

/// One line. A code may end in `:` and a column's name.
pub(crate) fn explain(code: &str) -> Option<String> {
    let text = match code.split_once(':').map_or(code, |(kind, _)| kind) {
        "IDENTIFIER_NOT_SENT" => {
            &format!("Personal data is held back. To send it, add {SEND_IDENTIFIERS} to the entry.")
        }
        "TIME_OF_ARRIVAL" => {
            "A row with no time is dated by the file's arrival. If a column has the time, name it in `mapping`."
        }
        "REPEATED_ORDER" => {
            "A row repeats an earlier row's order, as line items do, and most vendors count it once. Export one row for each order."
        }
        "CHANGED_SINCE_SENT" => {
            r#"A row was sent with other content, and is skipped. With "once": {"changed": "send"} it goes, unless the other is from a newer file."#
        }
        "NOTHING_REMOVED" => {
            "Members that the file lacks stay on the list, as the file has rows that cannot be read, or no good row."
        }
        "WOULD_BE_HELD" => "Sent for real, the file would wait for `cuttle approve`. `cuttle check FILE` says why.",
        _ => return None,
    };
    Some(text.to_owned())
}
