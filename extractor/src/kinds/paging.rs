//! Finding the records in a JSON reply, and the way to the next page.

use std::collections::HashSet;

use cuttle_api_client::client::{Call, Client};
use serde_json::Value;
use serde_json::value::RawValue;
use url::{Position, Url};
use xxhash_rust::xxh3::xxh3_64;

use super::reported_error::reported_error;
use crate::error::PullError;
use crate::json_path::{text_at, value_at};
use crate::stored_replies::Page;

#[derive(Debug, thiserror::Error)]
pub(super) enum PagingError {
    #[error("the URL is not valid")]
    InvalidUrl(#[source] url::ParseError),
    #[error("the reply is not JSON, or is cut short: check `url`")]
    NotJson(#[source] serde_json::Error),
    /// These two end with the server's words, which only the client can clean of secrets.
    #[error("{quoted}")]
    ReportedError { quoted: String },
    #[error("{quoted}")]
    BlankPage { quoted: String },
    #[error("the reply has no list at {path:?}: check `records`")]
    NoList { path: String },
    #[error("the link to the next page is not a URL")]
    InvalidLink(#[source] url::ParseError),
    #[error("the link to the next page leads to {origin}, where the credentials must not go")]
    ForeignLink { origin: String },
    #[error("the reply says that there is more, and not where: check `paging`")]
    NoWayToMore,
    #[error("the paging goes round in a loop: check `paging`")]
    Loop,
}

impl From<PagingError> for PullError {
    fn from(error: PagingError) -> Self {
        Self::Reply(Box::new(error))
    }
}

/// All that paging needs of a client, so that it makes no request itself.
pub(super) trait SecretGuard {
    /// A reason that ends with the server's own words, without secrets.
    fn quote(&self, reason: &str, words: &str) -> String;
    /// Whether the credentials for `url` may go to `link`.
    fn is_same_host(&self, link: &Url, url: &Url) -> bool;
}

impl SecretGuard for Client<'_> {
    fn quote(&self, reason: &str, words: &str) -> String {
        Client::quote(self, reason, words)
    }

    fn is_same_host(&self, link: &Url, url: &Url) -> bool {
        Client::is_same_host(self, link, url)
    }
}

/// Follows a source's `paging` from call to call.
pub(super) struct Pager<'a> {
    /// `None` after the last page.
    pub call: Option<Call>,
    paging: &'a Value,
    /// The page's number, or the offset.
    position: u64,
    /// Digests of the URLs so far, and of the pages' records, to notice a loop.
    urls: HashSet<u64>,
    pages: HashSet<u64>,
    records_read: u64,
}

impl<'a> Pager<'a> {
    pub(super) fn new(mut call: Call, paging: &'a Value) -> Result<Self, PagingError> {
        let usual_first = if paging["page"].is_string() { 1 } else { 0 };
        let position = paging["first"].as_u64().unwrap_or(usual_first);
        if let Some(name) = position_param(paging) {
            call.url = with_param(&call.url, name, &position.to_string())?;
        }
        Ok(Self {
            urls: HashSet::from([xxh3_64(call.url.as_bytes())]),
            pages: HashSet::new(),
            call: Some(call),
            paging,
            position,
            records_read: 0,
        })
    }

    /// The list at `path`. An error that comes as a success must not be taken for the end.
    pub(super) fn records<'p>(
        &self,
        page: &'p Page,
        path: &str,
        guard: &impl SecretGuard,
    ) -> Result<Vec<&'p RawValue>, PagingError> {
        if page.no_content {
            return Ok(Vec::new());
        }
        let root = root(page).map_err(PagingError::NotJson)?;
        let list = value_at(root, path).and_then(|list| serde_json::from_str::<Option<Vec<_>>>(list.get()).ok());
        let has_records = matches!(&list, Some(Some(records)) if !records.is_empty());
        if let Some(words) = reported_error(root, path, has_records) {
            return Err(PagingError::ReportedError { quoted: guard.quote("the reply reports an error.", &words) });
        }
        let Some(list) = list else { return Err(PagingError::NoList { path: path.to_owned() }) };
        if let Some(records) = list {
            return Ok(records);
        }
        // Some APIs write an empty list as null. A true last page still has the place for the next one.
        if self.records_read > 0
            && let Some(next) = self.path_lacking_in(page)
        {
            let reason = format!("a later page has neither records nor {next:?}.");
            return Err(PagingError::BlankPage { quoted: guard.quote(&reason, root.get()) });
        }
        Ok(Vec::new())
    }

    /// Where a reply names the next page, if the paging goes by that.
    pub(super) fn path(&self) -> Option<&'a str> {
        self.paging["nextUrl"].as_str().or(self.paging["cursor"].as_str())
    }

    /// That path, if the reply has not even a null there, and no `hasMore` to say that it is the last.
    pub(super) fn path_lacking_in(&self, page: &Page) -> Option<&'a str> {
        let root = root(page).ok()?;
        let has_flag = self.paging["hasMore"].as_str().is_some_and(|flag| value_at(root, flag).is_some());
        self.path().filter(|path| value_at(root, path).is_none() && !has_flag)
    }

    /// Whether the next call goes by position, so that rows move on and off its page as the list changes. A link or a
    /// cursor does if what is new in it is a count of the pages or records so far.
    pub(super) fn goes_by_position(&self, previous: &Call) -> bool {
        let Some(before) = query_of(previous) else { return false };
        let Some(after) = self.call.as_ref().and_then(query_of) else { return false };
        let is_count = |value: &str| value.parse::<u64>().is_ok_and(|number| number <= self.records_read + 1);
        position_param(self.paging).is_some() || after.iter().any(|pair| !before.contains(pair) && is_count(&pair.1))
    }

    /// After rows have moved, a page that equals an earlier one is no sign of a loop.
    pub(super) fn forget_pages(&mut self) {
        self.pages.clear();
    }

    /// Finds the call for the page after this one.
    pub(super) fn turn(
        &mut self,
        page: &Page,
        records: &[&RawValue],
        guard: &impl SecretGuard,
    ) -> Result<(), PagingError> {
        let Some(mut call) = self.call.take() else { return Ok(()) };
        self.records_read += records.len() as u64;
        let Some(next) = self.next_url(&call.url, page, records.len(), guard)? else { return Ok(()) };

        // Some APIs end with an empty page that points at itself.
        if records.is_empty() && next == call.url {
            return Ok(());
        }
        let is_new_url = self.urls.insert(xxh3_64(next.as_bytes()));
        if !is_new_url {
            return Err(PagingError::Loop);
        }
        // An API that does not know the parameter gives its first page again and again.
        if !records.is_empty() {
            let content: String = records.iter().map(|record| record.get()).collect();
            let is_new_page = self.pages.insert(xxh3_64(content.as_bytes()));
            if !is_new_page {
                return Err(PagingError::Loop);
            }
        }
        call.url = next;
        self.call = Some(call);
        Ok(())
    }

    /// `None` after the last page. `hasMore` has the last word, as some APIs give a cursor there too.
    fn next_url(
        &mut self,
        url: &str,
        page: &Page,
        records: usize,
        guard: &impl SecretGuard,
    ) -> Result<Option<String>, PagingError> {
        let paging = self.paging;
        let read = |key: &str| {
            let path = paging[key].as_str()?;
            text_at(root(page).ok()?, path)
        };
        // Some APIs write `false` where there is no next page.
        let read_next = |key: &str| read(key).filter(|value| value != "false");

        let has_more = read("hasMore");
        if has_more.as_deref() == Some("false") {
            return Ok(None);
        }
        let link = if paging["linkHeader"] == true { next_link(&page.links) } else { read_next("nextUrl") };
        if let Some(link) = link {
            return follow_link(url, &link, guard).map(Some);
        }
        if let Some(cursor) = read_next("cursor") {
            return with_param(url, paging["param"].as_str().unwrap_or("cursor"), &cursor).map(Some);
        }
        if let Some(name) = position_param(paging)
            && records > 0
        {
            let step = if paging["page"].is_string() { 1 } else { records as u64 };
            self.position = self.position.saturating_add(step);
            return with_param(url, name, &self.position.to_string()).map(Some);
        }
        if has_more.as_deref() == Some("true") {
            return Err(PagingError::NoWayToMore);
        }
        Ok(None)
    }
}

/// The URL with this parameter in the place of any of the same name.
pub(super) fn with_param(url: &str, name: &str, value: &str) -> Result<String, PagingError> {
    let mut url = Url::parse(url).map_err(PagingError::InvalidUrl)?;
    let others: Vec<_> = url.query_pairs().into_owned().filter(|(known, _)| known != name).collect();
    url.query_pairs_mut().clear().extend_pairs(others).append_pair(name, value);
    Ok(url.into())
}

/// The name of the parameter for the page's number or the offset, if the paging has one.
fn position_param(paging: &Value) -> Option<&str> {
    paging["page"].as_str().or(paging["offset"].as_str())
}

/// Some servers begin their JSON with a byte order mark.
pub(super) fn root(page: &Page) -> Result<&RawValue, serde_json::Error> {
    serde_json::from_slice(page.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&page.body))
}

fn query_of(call: &Call) -> Option<Vec<(String, String)>> {
    let url = Url::parse(&call.url).ok()?;
    Some(url.query_pairs().into_owned().collect())
}

/// Only the link's path and query are taken, because the next call carries the credentials too.
fn follow_link(url: &str, link: &str, guard: &impl SecretGuard) -> Result<String, PagingError> {
    let base = Url::parse(url).map_err(PagingError::InvalidLink)?;
    let link = base.join(link).map_err(PagingError::InvalidLink)?;
    if !guard.is_same_host(&link, &base) || !link.username().is_empty() {
        return Err(PagingError::ForeignLink { origin: link.origin().ascii_serialization() });
    }
    Ok(format!("{}{}", &base[..Position::BeforePath], &link[Position::BeforePath..Position::AfterQuery]))
}

/// The URL with `rel="next"` in `Link` headers. They are split at `<`, since a URL may have commas.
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const URL: &str = "https://api.example/list";

    struct NoSecrets;

    impl SecretGuard for NoSecrets {
        fn quote(&self, reason: &str, words: &str) -> String {
            format!("{reason} {words}")
        }

        fn is_same_host(&self, link: &Url, url: &Url) -> bool {
            link.origin() == url.origin()
        }
    }

    /// What follows `URL` in each request, when the replies are these and have their records at `data`.
    fn requests(paging: Value, replies: &[Value]) -> Result<Vec<String>, PagingError> {
        let mut pager = Pager::new(Call::get(URL), &paging)?;
        let mut requests = Vec::new();
        while let Some(call) = pager.call.clone() {
            let page = Page { body: replies[requests.len()].to_string().into(), ..Page::default() };
            requests.push(call.url.strip_prefix(URL).unwrap().to_owned());
            let records = pager.records(&page, "data", &NoSecrets)?;
            pager.turn(&page, &records, &NoSecrets)?;
        }
        Ok(requests)
    }

    #[test]
    fn pages_count_from_one_and_offsets_by_records_until_a_page_is_empty() {
        let replies = [json!({"data": [1, 2]}), json!({"data": [3]}), json!({"data": []})];
        assert_eq!(requests(json!({"page": "p"}), &replies).unwrap(), ["?p=1", "?p=2", "?p=3"]);
        assert_eq!(requests(json!({"offset": "o"}), &replies).unwrap(), ["?o=0", "?o=2", "?o=3"]);
    }

    #[test]
    fn has_more_ends_the_paging_though_there_is_a_cursor() {
        let paging = json!({"cursor": "next", "param": "after", "hasMore": "more"});
        let replies =
            [json!({"data": [1], "next": "a", "more": true}), json!({"data": [2], "next": "b", "more": false})];
        assert_eq!(requests(paging.clone(), &replies).unwrap(), ["", "?after=a"]);
        assert!(matches!(requests(paging, &[json!({"data": [1], "more": true})]), Err(PagingError::NoWayToMore)));
    }

    #[test]
    fn a_link_is_followed_only_on_the_same_host() {
        let follow = |link: &str| {
            requests(json!({"nextUrl": "next"}), &[json!({"data": [1], "next": link}), json!({"data": [2]})])
        };
        assert_eq!(follow("/list?from=2#top").unwrap(), ["", "?from=2"]);
        for link in ["https://other.example/list", "http://api.example/list", "https://user@api.example/list"] {
            assert!(matches!(follow(link), Err(PagingError::ForeignLink { .. })), "{link}");
        }
    }

    #[test]
    fn a_repeated_page_or_cursor_is_a_loop_unless_the_page_is_empty() {
        let same_page = [json!({"data": [1]}), json!({"data": [1]})];
        assert!(matches!(requests(json!({"page": "p"}), &same_page), Err(PagingError::Loop)));
        let ending_with = |data: Value| {
            requests(
                json!({"cursor": "next"}),
                &[json!({"data": [1], "next": "a"}), json!({"data": data, "next": "a"})],
            )
        };
        assert!(matches!(ending_with(json!([2])), Err(PagingError::Loop)));
        assert_eq!(ending_with(json!([])).unwrap(), ["", "?cursor=a"]);
    }

    #[test]
    fn an_error_that_comes_as_a_success_is_not_the_end_of_the_list() {
        let ending_with = |last: Value| requests(json!({"cursor": "next"}), &[json!({"data": [1], "next": "a"}), last]);
        assert!(matches!(ending_with(json!({"data": [], "ok": false})), Err(PagingError::ReportedError { .. })));
        assert!(matches!(ending_with(json!({"data": null})), Err(PagingError::BlankPage { .. })));
        assert!(matches!(ending_with(json!({})), Err(PagingError::NoList { .. })));
        assert_eq!(ending_with(json!({"data": null, "next": null, "error": "none"})).unwrap().len(), 2);
    }

    #[test]
    fn the_next_link_is_found_among_others() {
        let links = r#"<https://api.example/?p=1>; rel="prev", <https://api.example/?ids=1,2>; rel="last next""#;
        assert_eq!(next_link(links).as_deref(), Some("https://api.example/?ids=1,2"));
        assert_eq!(next_link(r#"<https://api.example/?p=1>; rel="prev""#), None);
    }
}
