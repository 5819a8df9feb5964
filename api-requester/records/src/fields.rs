//! The fields that a target declares, and how a header finds one.

use cuttle_shared::text::{fold, letters};

use crate::json::Object;
use crate::kind::Type;
use crate::vocabulary::header::{DIALECTS, meaning_of};
use crate::vocabulary::meaning::{Class, Meaning};

/// In a path, `#` is any index of a list and `*` is any name. A field may also be a list of its type.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub path: &'static str,
    pub kind: Type,
    /// Other headers that a table's column may have, for this target alone.
    pub aliases: &'static [&'static str],
    /// What it holds, in the shared vocabulary.
    pub meaning: Option<Meaning>,
    /// How many decimal places the vendor's unit is below the usual one: 6 for micros.
    pub places: u8,
}

/// Declares a field. Its header is its path, whatever the case, spaces and underscores.
pub const fn field(path: &'static str, kind: Type) -> Field {
    Field { path, kind, aliases: &[], meaning: None, places: 0 }
}

impl Field {
    /// The field with every header and the cleaning of this meaning. Of several fields with one meaning, the first gets
    /// those headers.
    pub const fn means(self, meaning: Meaning) -> Self {
        Self { meaning: Some(meaning), ..self }
    }

    /// For a field in micros or millis. A column under one of the meaning's headers is in whole units, and is shifted.
    pub const fn shifted(self, places: u8) -> Self {
        Self { places, ..self }
    }

    /// The field with other headers that only this target has for it.
    pub const fn or(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }
}

/// What becomes of a table's column that is no declared field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExtraColumns {
    #[default]
    Unused,
    /// It is passed on; `a.b` becomes nested.
    Nested,
    /// It is passed on under its header.
    Flat,
}

/// Whether the config's `suppress` leaves rows out for a target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Suppression {
    /// It does if a field has a meaning or is hashed, as those of advertising and analytics targets are.
    #[default]
    ByFields,
    /// For such a target that takes columns as they are.
    Always,
    /// For an entry that takes people off a list, which must work for those who have opted out.
    Never,
    /// For such a target that takes a file's bytes. Its queue is held while there is a list.
    Impossible,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Key(String),
    Index(usize),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    pub name: String,
    folded: String,
    pub kind: Option<Type>,
    pub meaning: Option<Meaning>,
    pub children: Vec<Node>,
}

impl Node {
    pub(crate) fn has_hashed(&self) -> bool {
        matches!(self.kind, Some(Type::Hashed(..))) || self.children.iter().any(Self::has_hashed)
    }

    pub(crate) fn has_identifier(&self) -> bool {
        self.meaning.is_some_and(Meaning::is_identifier) || self.children.iter().any(Self::has_identifier)
    }

    fn has_fact(&self) -> bool {
        self.meaning.is_some_and(|meaning| meaning.class() == Class::Fact) || self.children.iter().any(Self::has_fact)
    }

    pub(crate) fn exactly(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    pub(crate) fn loosely(&self, name: &str) -> Option<&Self> {
        let folded = fold(name);
        self.children.iter().find(|child| child.folded == folded && !matches!(name, "#" | "*"))
    }
}

/// A target's fields, which its `build` may adjust to the entry.
#[derive(Clone, Debug, Default)]
pub struct Fields {
    pub(crate) root: Node,
    paths: Vec<String>,
    /// Folded headers with the paths that they stand for.
    aliases: Vec<(String, String)>,
    /// Columns that the config names for fields, outside `mapping`.
    pub sources: Vec<(String, String)>,
    /// One path of each group must be supplied.
    pub required: Vec<Vec<String>>,
    /// What becomes of the other columns.
    pub extra_columns: ExtraColumns,
    /// What becomes of a JSON record's other keys.
    pub other_keys: OtherKeys,
    /// Whether identifiers are all that the target is for, so that it takes them under any header.
    pub is_audience: bool,
    /// Whether further e-mail addresses and phone numbers join those under the target's own name, and do not give way.
    pub joins_contacts: bool,
    /// Whether a record without a time gets that of its arrival.
    pub supplies_time: bool,
    /// Whether a conversion's name chooses its action, so that it matters if a file has several.
    pub names_choose_actions: bool,
    /// Whether the vendor would not heed a record's denial, though it has a field for it. Such a record is left out.
    pub ignores_denials: bool,
    /// Whether the people of the config's `suppress` are left out.
    pub suppression: Suppression,
    /// Whether the target's own field for the order need only differ among one user's conversions.
    pub counts_orders_per_user: bool,
    pub(crate) meant: Vec<Meant>,
    /// What the config gives a record that says nothing.
    pub(crate) defaults: Vec<(Meaning, String)>,
    /// The top-level list whose items are known by their places. An empty cell leaves a null there, and in no other.
    pub positional_list: Option<&'static str>,
}

/// A field that has a meaning.
#[derive(Clone, Debug)]
pub(crate) struct Meant {
    pub meaning: Meaning,
    pub field: Resolved,
    pub places: u8,
}

/// What a target does with the keys of a JSON record that are no declared fields.
#[derive(Clone, Copy, Debug, Default)]
pub struct OtherKeys {
    /// Those that the vendor has. They stay even in an export, whose other keys are unused as a table's columns are.
    pub known: &'static [&'static str],
    /// Whether the target sends whatever a record has.
    pub are_sent: bool,
}

/// Where a header leads.
#[derive(Clone, Debug)]
pub(crate) struct Resolved {
    pub steps: Vec<Step>,
    pub kind: Type,
    pub meaning: Option<Meaning>,
    /// The declared fields inside it, if it is a record or a list.
    pub inside: Option<Node>,
}

const HIGHEST_INDEX: usize = 999;
const DEEPEST: usize = 32;

impl Resolved {
    /// Whether the vendor finds a person or a click by it, or by something in it.
    pub(crate) fn identifies(&self) -> bool {
        self.meaning.is_some_and(Meaning::is_identifier)
            || matches!(self.kind, Type::Hashed(..))
            || self.inside.as_ref().is_some_and(|node| node.has_identifier() || node.has_hashed())
    }

    /// Whether a wrong or missing value there does harm: a time, amount, currency, consent, action or identity.
    pub(crate) fn is_critical(&self) -> bool {
        self.identifies()
            || matches!(self.kind, Type::Time(_))
            || self.meaning.is_some_and(|meaning| meaning.class() == Class::Fact)
            || self.inside.as_ref().is_some_and(Node::has_fact)
    }

    pub(crate) fn path(&self) -> String {
        let text = |step: &Step| match step {
            Step::Key(key) => key.clone(),
            Step::Index(index) => index.to_string(),
        };
        self.steps.iter().map(text).collect::<Vec<_>>().join(".")
    }
}

impl Fields {
    /// Those that a spec declares.
    pub fn new(declared: &[Field]) -> Self {
        let mut fields = Self::default();
        fields.extend(declared);
        fields
    }

    /// Adds fields that only some entries have.
    pub fn extend(&mut self, declared: &[Field]) {
        for field in declared {
            self.add_meaning(field.path, field);
            self.aliases.extend(field.aliases.iter().map(|alias| (fold(alias), field.path.replace('#', "0"))));
        }
    }

    /// Adds a field whose name comes from the config, or gives a known one another type.
    pub fn add(&mut self, path: &str, kind: Type) {
        self.add_node(path, kind);
    }

    /// Adds a field at `path`, with the type and the meaning of `like`.
    pub fn add_meaning(&mut self, path: &str, like: &Field) {
        let node = self.add_node(path, like.kind);
        let Some(meaning) = like.meaning else { return };
        node.meaning = Some(meaning);
        if let Some(field) = self.declared(&path.replace('#', "0")) {
            self.meant.push(Meant { meaning, field, places: like.places });
        }
    }

    /// Notes what the config gives every record, so that `$5` can be held against its currency.
    pub fn note_defaults(&mut self, defaults: &Object<'_>) {
        for meant in &self.meant {
            if let Some(value) = defaults.at(&meant.field.path()) {
                self.defaults.push((meant.meaning, value.display().into_owned()));
            }
        }
    }

    pub(crate) fn default_of(&self, meaning: Meaning) -> Option<&str> {
        self.defaults.iter().find(|(known, _)| *known == meaning).map(|(_, value)| value.as_str())
    }

    pub(crate) fn with_meaning(&self, meaning: Meaning) -> impl Iterator<Item = &Meant> {
        self.meant.iter().filter(move |meant| meant.meaning == meaning)
    }

    /// The field that gets a column with one of the meaning's headers.
    pub(crate) fn recipient(&self, meaning: Meaning) -> Option<&Meant> {
        self.with_meaning(meaning).next()
    }

    /// A target without meanings takes columns as they are, so the vocabulary's rules are not for it.
    pub(crate) fn has_meanings(&self) -> bool {
        !self.meant.is_empty()
    }

    /// The field that the key of a rule of `mapping` stands for.
    pub(crate) fn named(&self, name: &str) -> Option<Resolved> {
        let by_meaning = || Some(self.recipient(meaning_of(name)?).filter(|meant| meant.places == 0)?.field.clone());
        self.declared(name).or_else(|| self.by_alias(name)).or_else(by_meaning)
    }

    fn add_node(&mut self, path: &str, kind: Type) -> &mut Node {
        self.paths.push(path.replace('#', "0"));
        let mut node = &mut self.root;
        for name in path.split('.') {
            let at = node.children.iter().position(|child| child.name == name).unwrap_or_else(|| {
                node.children.push(Node { name: name.to_owned(), folded: fold(name), ..Node::default() });
                node.children.len() - 1
            });
            node = &mut node.children[at];
        }
        node.kind = Some(kind);
        node
    }

    /// Stops a table that has no column for any of these, before the first request.
    pub fn require(&mut self, any_of: &[&str]) {
        self.required.push(any_of.iter().map(|path| (*path).to_owned()).collect());
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = String> {
        let sources = self.sources.iter().map(|(_, column)| fold(column));
        self.paths
            .iter()
            .map(|path| fold(path))
            .chain(self.aliases.iter().map(|(alias, _)| alias.clone()))
            .chain(sources)
            .chain(self.meant.iter().flat_map(|meant| shared_headers(meant.meaning)))
    }

    /// The folded headers that supply a field, or a part of it.
    pub(crate) fn headers_of(&self, path: &str) -> Vec<String> {
        let under = |other: &str| other.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        let paths = self
            .paths
            .iter()
            .filter(|other| under(other))
            .flat_map(|other| [fold(other), fold(&other.replace(".0.", ".")), fold(other) + ".0"]);
        let aliases = self.aliases.iter().filter(|(_, other)| under(other)).map(|(alias, _)| alias.clone());
        let sources = self.sources.iter().filter(|(other, _)| under(other)).map(|(_, column)| fold(column));
        let meant = self.meant.iter().filter(|meant| under(&meant.field.path()));
        let shared = meant.flat_map(|meant| shared_headers(meant.meaning));
        paths.chain(aliases).chain(sources).chain(shared).chain([fold(path)]).collect()
    }

    /// The field at `path`, or the first in it if it has several parts.
    pub(crate) fn first_field_in<'a>(&'a self, path: &'a str) -> &'a str {
        let is_inside = |other: &&String| other.strip_prefix(path).is_some_and(|rest| rest.starts_with('.'));
        self.paths.iter().find(is_inside).map_or(path, String::as_str)
    }

    pub(crate) fn is_declared(&self, header: &str) -> bool {
        self.declared(header).is_some() || self.sourced(header).is_some()
    }

    /// The field whose source the config says this column is.
    pub(crate) fn sourced(&self, header: &str) -> Option<Resolved> {
        let folded = (!self.sources.is_empty()).then(|| fold(header))?;
        self.declared(&self.sources.iter().find(|(_, column)| fold(column) == folded)?.0)
    }

    pub(crate) fn by_alias(&self, header: &str) -> Option<Resolved> {
        let folded = fold(header);
        self.declared(&self.aliases.iter().find(|(alias, _)| *alias == folded)?.1)
    }

    /// The declared field that a header spells, whatever its case, spaces and underscores.
    pub(crate) fn declared(&self, header: &str) -> Option<Resolved> {
        let mut node = &self.root;
        let mut steps = Vec::new();
        let mut parts = split(header).peekable();
        while let Some(part) = parts.peek().copied() {
            if node.kind == Some(Type::Json) && node.children.is_empty() {
                steps.extend(parts.map(step));
                return Some(Resolved { steps, kind: Type::Auto, meaning: None, inside: None })
                    .filter(|resolved| resolved.steps.len() <= DEEPEST);
            }
            let index =
                part.parse().ok().filter(|index| *index <= HIGHEST_INDEX && matches!(steps.last(), Some(Step::Key(_))));
            match (node.exactly("#"), index) {
                (Some(item), None) => {
                    steps.push(Step::Index(0));
                    node = item;
                    continue;
                }
                (item, Some(index)) => {
                    steps.push(Step::Index(index));
                    node = item.unwrap_or(node);
                }
                (None, None) => {
                    let named = node.loosely(part);
                    steps.push(Step::Key(named.map_or(part, |named| &named.name).to_owned()));
                    node = named.or(node.exactly("*"))?;
                }
            }
            parts.next();
        }
        let inside = (!node.children.is_empty()).then(|| node.clone());
        (!steps.is_empty()).then(|| Resolved {
            steps,
            kind: node.kind.unwrap_or(Type::Json),
            meaning: node.meaning,
            inside,
        })
    }

    /// A name that is no declared field, as it is passed on.
    pub(crate) fn undeclared(&self, header: &str) -> Resolved {
        let mut steps: Vec<_> = split(header).map(step).collect();
        if self.extra_columns == ExtraColumns::Flat
            || !matches!(steps.first(), Some(Step::Key(_)))
            || steps.len() > DEEPEST
            || header.contains(". ")
            || header.ends_with('.')
        {
            steps = vec![Step::Key(header.to_owned())];
        }
        Resolved { steps, kind: Type::Given, meaning: None, inside: None }
    }

    pub(crate) fn nearest(&self, path: &str) -> Option<&str> {
        cuttle_shared::nearest(path, self.paths.iter().map(String::as_str))
    }
}

/// Every header that may have this meaning, as the initiator compares them.
pub(crate) fn shared_headers(meaning: Meaning) -> impl Iterator<Item = String> {
    let of_dialects = DIALECTS.iter().filter(move |dialect| dialect.1 == meaning).map(|dialect| &dialect.0);
    meaning.headers().iter().chain(of_dialects).map(|header| letters(header))
}

fn split(header: &str) -> impl Iterator<Item = &str> {
    header.split(['.', '[']).map(|part| part.trim_end_matches(']').trim()).filter(|part| !part.is_empty())
}

fn step(part: &str) -> Step {
    part.parse().ok().filter(|index| *index <= HIGHEST_INDEX).map_or_else(|| Step::Key(part.to_owned()), Step::Index)
}
