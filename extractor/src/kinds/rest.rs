//! Any REST API that answers with JSON. Its paging serves the other kinds too.

use std::collections::{BTreeMap, HashSet};

use cuttle_api_requester::client::{Call, Callee, Client, Fault, Kind, optional, required};
use serde_json::Value;
use serde_json::value::RawValue;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::{Sort, Work, text};
use crate::pull::Pull;
use crate::tape::Page;

const WAYS: [&str; 5] = ["nextUrl", "linkHeader", "cursor", "page", "offset"];

pub(super) const SORT: Sort = Sort {
    name: "rest",
    callee: &Callee::new(
        keys![
            required("url", Kind::Url),
            optional("method", Kind::OneOf(&["GET", "POST"])),
            optional("headers", Kind::Headers),
            optional("body", Kind::Any),
            optional("records", Kind::Text),
            optional(
                "paging",
                Kind::Object(&[
                    optional(WAYS[0], Kind::Text),
                    optional(WAYS[1], Kind::Flag),
                    optional(WAYS[2], Kind::Text),
                    optional(WAYS[3], Kind::Text),
                    optional(WAYS[4], Kind::Text),
                    optional("param", Kind::Text),
                    optional("first", Kind::Count),
                    optional("hasMore", Kind::Text),
                ])
            ),
            optional(
                "watermark",
                Kind::Object(&[
                    required("field", Kind::Text),
                    required("param", Kind::Text),
                    optional("start", Kind::Text),
                    optional("overlapSeconds", Kind::Count),
                    optional("format", Kind::Text),
                ])
            ),
        ],
        5.0,
        None,
        60,
    ),
    check: |entry| match entry["paging"].is_object()
        && WAYS.iter().filter(|way| !entry["paging"][**way].is_null()).count() != 1
    {
        true => Err(format!("paging needs one of {}", WAYS.join(", "))),
        false => crate::watermark::since(&entry["watermark"], Some("2026-01-01")).map(drop),
    },
    work: Work::Records(|pull| Box::pin(work(pull))),
};

async fn work(pull: &mut Pull<'_>) -> Result<(), Fault> {
    let (entry, mut call) = (pull.entry(), Call::of_entry(pull.entry()));
    if let Some(since) = pull.since()? {
        call.url = with_param(&call.url, text(&entry["watermark"]["param"]), &since)?;
    }
    let mut pager = Pager::new(call, &entry["paging"])?;
    while let Some(call) = pager.call.clone() {
        let page = pull.fetch(&call).await?;
        let records = records(&page, text(&entry["records"]))?;
        for record in &records {
            let mark = entry["watermark"]["field"].as_str().and_then(|field| scalar(record, field));
            pull.add(record.get(), mark.as_deref())?;
        }
        pager.turn(&page, &records, &pull.client)?;
    }
    Ok(())
}

/// The value at a path such as `links.next` or `data.0.id`, with its text as the API wrote it.
fn at<'a>(json: &'a RawValue, path: &str) -> Option<&'a RawValue> {
    if path.is_empty() {
        return Some(json);
    }
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    match serde_json::from_str::<BTreeMap<String, &RawValue>>(json.get()) {
        // A name may have dots of its own, as `@odata.nextLink` has.
        Ok(members) => members.get(path).copied().or_else(|| at(members.get(first)?, rest)),
        Err(_) => at(serde_json::from_str::<Vec<&RawValue>>(json.get()).ok()?.get(first.parse::<usize>().ok()?)?, rest),
    }
}

fn scalar(json: &RawValue, path: &str) -> Option<String> {
    let raw = at(json, path)?.get();
    Some(serde_json::from_str(raw).unwrap_or_else(|_| raw.to_owned())).filter(|text| !text.is_empty() && raw != "null")
}

fn root(page: &Page) -> Option<&RawValue> {
    serde_json::from_slice(page.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&page.body)).ok()
}

pub(super) fn records<'a>(page: &'a Page, path: &str) -> Result<Vec<&'a RawValue>, String> {
    if page.no_content {
        return Ok(Vec::new());
    }
    let root = root(page).ok_or("the reply is not JSON, or is cut short: check `url`")?;
    let list = at(root, path).and_then(|list| serde_json::from_str::<Option<Vec<_>>>(list.get()).ok());
    list.map(Option::unwrap_or_default).ok_or_else(|| format!("the reply has no list at {path:?}: check `records`"))
}

pub(super) fn with_param(url: &str, name: &str, value: &str) -> Result<String, String> {
    let mut url = Url::parse(url).map_err(|_| "the URL is not valid")?;
    let others: Vec<_> = url.query_pairs().into_owned().filter(|(known, _)| known != name).collect();
    url.query_pairs_mut().clear().extend_pairs(others).append_pair(name, value);
    Ok(url.into())
}

fn next_link(links: &str) -> Option<String> {
    let is_next = |params: &str| {
        params
            .split([';', ','])
            .filter_map(|param| param.trim().strip_prefix("rel="))
            .any(|rel| rel.trim_matches('"').split(' ').any(|rel| rel == "next"))
    };
    links
        .split('<')
        .filter_map(|link| link.split_once('>'))
        .find(|(_, params)| is_next(params))
        .map(|(url, _)| url.to_owned())
}

pub(super) struct Pager<'a> {
    /// `None` after the last page.
    pub call: Option<Call>,
    paging: &'a Value,
    /// The page's number, or the offset.
    number: u64,
    /// Digests of the URLs and the pages so far.
    had: HashSet<u64>,
}

impl<'a> Pager<'a> {
    pub(super) fn new(mut call: Call, paging: &'a Value) -> Result<Self, String> {
        let number = paging["first"].as_u64().unwrap_or(paging["page"].is_string().into());
        if let Some(name) = paging["page"].as_str().or(paging["offset"].as_str()) {
            call.url = with_param(&call.url, name, &number.to_string())?;
        }
        Ok(Self { had: [xxh3_64(call.url.as_bytes())].into(), call: Some(call), paging, number })
    }

    /// Finds the call for the page after this one.
    pub(super) fn turn(&mut self, page: &Page, records: &[&RawValue], client: &Client<'_>) -> Result<(), String> {
        let (Some(mut call), paging) = (self.call.take(), self.paging) else { return Ok(()) };
        let read =
            |key: &str| scalar(root(page)?, paging[key].as_str()?).filter(|value| key == "hasMore" || value != "false");
        let link = if paging["linkHeader"] == true { next_link(&page.links) } else { read("nextUrl") };
        let next = match (link, read("cursor"), paging["page"].as_str().or(paging["offset"].as_str())) {
            _ if read("hasMore").is_some_and(|more| more == "false") => return Ok(()),
            (Some(link), ..) => {
                let (base, link) = Url::parse(&call.url)
                    .and_then(|base| Ok((base.clone(), base.join(&link)?)))
                    .map_err(|_| "the link to the next page is not a URL")?;
                if !client.is_same_host(&link, &base) || !link.username().is_empty() {
                    return Err(format!(
                        "the link to the next page leads to {}, where the credentials must not go",
                        link.origin().ascii_serialization()
                    ));
                }
                format!(
                    "{}{}",
                    &base[..url::Position::BeforePath],
                    &link[url::Position::BeforePath..url::Position::AfterQuery]
                )
            }
            (_, Some(cursor), _) => with_param(&call.url, paging["param"].as_str().unwrap_or("cursor"), &cursor)?,
            (.., Some(name)) if !records.is_empty() => {
                self.number =
                    self.number.saturating_add(if paging["page"].is_string() { 1 } else { records.len() as u64 });
                with_param(&call.url, name, &self.number.to_string())?
            }
            _ if read("hasMore").is_some_and(|more| more == "true") => {
                return Err("the reply says that there is more, and not where: check `paging`".into());
            }
            _ => return Ok(()),
        };
        let content = xxh3_64(records.iter().map(|record| record.get()).collect::<String>().as_bytes());
        // Some APIs end with an empty page that points at itself.
        match (self.had.insert(xxh3_64(next.as_bytes())), records.is_empty()) {
            (false, true) if next == call.url => Ok(()),
            (true, empty) if empty || self.had.insert(content) => {
                call.url = next;
                self.call = Some(call);
                Ok(())
            }
            _ => Err("the paging goes round in a loop: check `paging`".into()),
        }
    }
}
