//! The keys that a config entry may have. Targets declare theirs with these; validation and help follow from that.

use serde_json::{Value, json};

/// What a key's value must be, and whether a file's name may have a say in it.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    /// Any text. A number or a boolean is taken as text.
    Text,
    /// Text that is never shown.
    Secret,
    /// Text that decides where data goes or whose credentials are used, so a file's name cannot set it.
    Fixed,
    /// A URL. A file's name can fill its path and query, never its host.
    Url,
    /// A path. Values from a file's name stay inside one of its parts.
    Path,
    /// Text or JSON in which `${field}` is filled from each record.
    Template,
    /// The same, for a URL.
    UrlTemplate,
    /// A number, zero or more.
    Number,
    /// A whole number, zero or more.
    Count,
    /// A port. Like a host, it is not for a file's name to set.
    Port,
    /// True or false.
    Flag,
    /// One of these words, in any case. It is read in the spelling given here.
    OneOf(&'static [&'static str]),
    /// A list of values of this kind. One object alone counts as a list of it.
    List(&'static Kind),
    /// One value of this kind, or a list of them. It is read as it is written.
    OneOrMore(&'static Kind),
    /// An object with these keys. Others are dropped, with a warning.
    Object(&'static [Key]),
    /// An object that goes to the API, so other keys are kept.
    Open(&'static [Key]),
    /// An object with any keys.
    Map(&'static Kind),
    /// An object with these keys, or the value of the first of them alone.
    Short(&'static [Key]),
    /// An object with these keys, `true` for an empty one, or `false` for none.
    Switch(&'static [Key]),
    /// Header names and values. The values are never shown.
    Headers,
    /// Any JSON. Its strings have their `${…}` filled in.
    Any,
}

/// One key of an entry. Make it with `required` or `optional`.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    /// As it is written in the config.
    pub name: &'static str,
    /// What its value must be.
    pub kind: Kind,
    /// Whether it is an error for it to be missing, null or empty.
    pub required: bool,
    /// A line for whoever writes the config. Read it with `help`.
    pub description: &'static str,
}

impl Key {
    /// The key with its line of description.
    pub const fn about(self, description: &'static str) -> Self {
        Self { description, ..self }
    }

    /// The description, without the space that a doc comment begins with.
    pub fn help(&self) -> &'static str {
        self.description.trim()
    }
}

/// A key that an entry must have.
pub const fn required(name: &'static str, kind: Kind) -> Key {
    Key { name, kind, required: true, description: "" }
}

/// A key that an entry may leave out.
pub const fn optional(name: &'static str, kind: Kind) -> Key {
    Key { name, kind, required: false, description: "" }
}

/// An entry's `auth`.
pub const AUTH: Kind = Kind::Object(&[
    optional("keyFile", Kind::Fixed).about(
        "The path of a Google key file or a Tentacles token file. A relative one starts at the config's folder.",
    ),
    optional("accessToken", Kind::Secret).about("A bearer token."),
    optional("basic", Kind::Object(BASIC)).about("A user and a password, for basic auth."),
    optional("oauth", Kind::Object(OAUTH)).about("OAuth client credentials, or with `refreshToken` a user's grant."),
]);

const BASIC: &[Key] = &[
    required("user", Kind::Text).about("The user's name."),
    optional("password", Kind::Secret).about("The user's password."),
];

const OAUTH: &[Key] = &[
    required("tokenUrl", Kind::Url).about("Where to ask for tokens."),
    required("clientId", Kind::Text).about("The OAuth client's id."),
    optional("clientSecret", Kind::Secret).about("The OAuth client's secret, unless it is a public client."),
    optional("refreshToken", Kind::Secret).about("A user's grant. Without it, the client signs in as itself."),
    optional("keepRefreshToken", Kind::Flag)
        .about("Writes each new refresh token back to the ${file:…} or ${secret:…} that `refreshToken` names."),
    optional("scope", Kind::Text).about("The scopes to ask for."),
    optional("audience", Kind::Text).about("The API that the token is for, if the token service asks for that."),
    optional("basicAuth", Kind::Flag).about("Send the client's id and secret in a header, not in the body."),
];

/// The key `qps`.
pub const QPS: Key = optional("qps", Kind::Number).about("The most requests a second. Fractions are allowed.");
/// The key `endpoint`.
pub const ENDPOINT: Key =
    optional("endpoint", Kind::Fixed).about("Replaces the scheme, host and port of every call to the API.");
/// The key `auth`.
pub const AUTH_KEY: Key = optional("auth", AUTH).about("The credentials: a key file, a token, basic auth or OAuth.");
/// The key `secretName`.
pub const SECRET_NAME: Key = optional("secretName", Kind::Fixed)
    .about("The Secret Manager secret that holds Google credentials, used if there is no `auth`.");
/// The key `timeoutSeconds`.
pub const TIMEOUT_SECONDS: Key = optional("timeoutSeconds", Kind::Number).about("How long to wait for a reply.");

/// Those of the common keys that any call has a use for.
pub const CALLING: &[Key] = &[QPS, ENDPOINT, AUTH_KEY, SECRET_NAME, TIMEOUT_SECONDS];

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

/// The JSON Schema of a value. Any single value may also be text with `${…}` in it.
pub fn json_schema(kind: Kind) -> Value {
    let or_text = |kind: &str, pattern: &str| json!({"type": [kind, "string"], "pattern": format!(r"^({pattern})$|\$\{{"), "minimum": 0});
    match kind {
        Kind::Text | Kind::Secret | Kind::Fixed => json!({"type": ["string", "number", "boolean"]}),
        Kind::Url | Kind::UrlTemplate | Kind::Path => json!({"type": "string"}),
        Kind::Number => or_text("number", "[0-9.]*"),
        Kind::Count | Kind::Port => or_text("integer", "[0-9]*"),
        Kind::Flag => or_text("boolean", "true|false"),
        Kind::OneOf(choices) => json!({"anyOf": [{"enum": choices}, {"type": "string", "pattern": r"\$\{"}]}),
        Kind::List(item) => json!({"type": "array", "items": json_schema(*item)}),
        Kind::OneOrMore(item) => json!({"anyOf": [json_schema(*item), json_schema(Kind::List(item))]}),
        Kind::Object(keys) | Kind::Open(keys) => object_schema(keys),
        Kind::Short(keys) => json!({"anyOf": [{"type": "string"}, object_schema(keys)]}),
        Kind::Switch(keys) => json!({"anyOf": [json_schema(Kind::Flag), object_schema(keys)]}),
        Kind::Map(member) => json!({"type": "object", "additionalProperties": json_schema(*member)}),
        Kind::Headers => json_schema(Kind::Map(&Kind::Text)),
        Kind::Any | Kind::Template => json!({}),
    }
}

/// The JSON Schema of an object with these keys.
pub fn object_schema(keys: &[Key]) -> Value {
    let property = |key: &Key| {
        let mut schema = json_schema(key.kind);
        if !key.help().is_empty() {
            schema["description"] = key.help().into();
        }
        (key.name, schema)
    };
    let properties: Value = keys.iter().map(property).collect();
    let required: std::collections::BTreeSet<_> = keys.iter().filter(|key| key.required).map(|key| key.name).collect();
    json!({"type": "object", "properties": properties, "required": required})
}
