//! Why an entry is refused, and why a pull fails. They become words in the config's errors and in a feed's state.

use std::time::Duration;

use cuttle_api_client::client::CallError;

use crate::watermark::{FormatError, RangeError};

/// What is wrong with a source's entry though each key has the right type. The words begin with the key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EntryError {
    #[error("schedule must be a cron pattern, as in \"15 6 * * *\"")]
    Schedule(#[source] croner::errors::CronError),
    #[error("staleAfterHours needs a `watermark`, by which a record's age is known")]
    StaleWithoutWatermark,
    #[error("timeZone must be a name such as Europe/Berlin")]
    TimeZone(#[source] jiff::Error),
    #[error(transparent)]
    WatermarkFormat(#[from] FormatError),
    #[error("paging needs one of {}", .ways.join(", "))]
    PagingWay { ways: &'static [&'static str] },
    #[error("parentFields.{0} must be a path, with at most one ../ for each * in `records`")]
    NoSuchParent(String),
    #[error("login takes the place of `auth`: put what its request needs in `login.headers`")]
    LoginAndAuth,
    #[error("login takes a `body` or a `form`, not both")]
    LoginBodyAndForm,
    #[error("login.header must be the name of a header")]
    LoginHeader,
    #[error("query must use @watermark if there is a `watermark`, and only then")]
    WatermarkParameter,
    #[error("start must be a date, as in 2026-01-31")]
    StartDate(#[source] jiff::Error),
    #[error("days takes the place of `timeframe`: give one of them")]
    DaysAndTimeframe,
    #[error("days must be 1 or more")]
    NoDays,
    #[error("folderId must be the last part of the folder's address")]
    FolderId,
}

/// Why one tenant's pull failed. Its words are free of secrets; a source's may quote a reply, and are never shown.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PullError {
    #[error("{}", .0.reason)]
    Call(CallError),
    #[error("the login failed: {}", .0.reason)]
    Login(CallError),
    #[error("the login's reply has no token at {0:?}: check `login.token`, and the name and password")]
    NoToken(String),
    /// Of the bucket, the ledger or a temporary file.
    #[error(transparent)]
    Storage(#[from] cuttle_shared::Error),
    #[error(transparent)]
    Entry(#[from] EntryError),
    #[error(transparent)]
    Range(#[from] RangeError),
    /// With the words that the config's check has stored.
    #[error("{0}")]
    RefusedByCheck(String),
    #[error("this Cuttle has no source of the kind {0}")]
    UnknownKind(String),
    #[error(
        "a reply is not stored: that pull failed before its end, or the config now asks for more replies than were stored"
    )]
    ReplyNotStored,
    #[error("the stored replies answer other requests than the config now makes: pull again")]
    OtherRequest,
    #[error("the paging has not ended after {0} requests")]
    TooManyRequests(u64),
    #[error("the server answered HTTP 202: it has taken the request, and has no result yet")]
    NoResultYet,
    #[error("the list moved too fast to be sure of every row, so nothing was sent. Try again, or use larger pages")]
    RestlessRange,
    #[error("a record is not a JSON object: check `records`")]
    RecordNotObject,
    #[error("no record has a value for `watermark.field`")]
    NoWatermarkValue,
    #[error("{name} cannot be fetched: {source}")]
    Download { name: String, source: Box<PullError> },
    /// What a kind finds wrong with its API's replies. Each has a type of its own for that.
    #[error(transparent)]
    Reply(Box<dyn std::error::Error + Send + Sync>),
}

impl PullError {
    /// How long the server has asked to be left alone.
    pub(crate) fn wait(&self) -> Option<Duration> {
        match self {
            Self::Call(error) | Self::Login(error) => error.wait,
            Self::Download { source, .. } => source.wait(),
            _ => None,
        }
    }
}

impl From<CallError> for PullError {
    fn from(error: CallError) -> Self {
        Self::Call(error)
    }
}

impl From<FormatError> for PullError {
    fn from(error: FormatError) -> Self {
        Self::Entry(error.into())
    }
}

/// Records and downloads gather in a local file before they go to the bucket.
pub(crate) fn temporary_file_error(error: std::io::Error) -> cuttle_shared::Error {
    cuttle_shared::Error::io("write a temporary file", &error)
}
