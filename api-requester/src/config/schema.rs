//! The keys that a config entry may have. Targets declare theirs with these; validation and help follow from that.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Text,
    /// Text that is never shown.
    Secret,
    /// Text that decides where data goes or whose credentials are used, so a file's name cannot set it.
    Fixed,
    /// A URL. A file's name can fill its path and query, never its host.
    Url,
    /// A path. Values from a file's name stay inside one of its parts.
    Path,
    Number,
    /// A whole number, zero or more.
    Count,
    /// A port. Like a host, it is not for a file's name to set.
    Port,
    Flag,
    OneOf(&'static [&'static str]),
    List(&'static Kind),
    /// An object with these keys. Others are dropped, with a warning.
    Object(&'static [Key]),
    /// An object that goes to the API, so other keys are kept.
    Open(&'static [Key]),
    /// An object with any keys.
    Map(&'static Kind),
    /// Header names and values. The values are never shown.
    Headers,
    Any,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Key {
    pub name: &'static str,
    pub kind: Kind,
    pub required: bool,
}

pub(crate) const fn required(name: &'static str, kind: Kind) -> Key {
    Key { name, kind, required: true }
}

pub(crate) const fn optional(name: &'static str, kind: Kind) -> Key {
    Key { name, kind, required: false }
}

/// The keys of every target's entry.
pub(crate) const COMMON: &[Key] = &[
    optional("qps", Kind::Number),
    optional("recordsPerRequest", Kind::Count),
    optional("numberOfThreads", Kind::Count),
    optional("maxInstances", Kind::Count),
    optional("quotaGroup", Kind::Fixed),
    optional("endpoint", Kind::Fixed),
    optional("auth", Kind::Object(&[optional("keyFile", Kind::Fixed), optional("accessToken", Kind::Secret)])),
    optional("secretName", Kind::Fixed),
    optional("onUnknown", Kind::OneOf(&["resend", "fail"])),
    optional("timeoutSeconds", Kind::Number),
    optional("debug", Kind::Flag),
];

/// Every key under `keys`, at any depth, with its path.
pub(super) fn paths(keys: &[Key], under: &str) -> Vec<(&'static str, String)> {
    let mut found = Vec::new();
    for key in keys {
        let path = format!("{under}.{}", key.name);
        if let Kind::Object(inner) | Kind::Open(inner) = key.kind {
            found.extend(paths(inner, &path));
        }
        found.push((key.name, path));
    }
    found
}
