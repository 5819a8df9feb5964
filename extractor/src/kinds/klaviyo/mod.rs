//! Klaviyo's campaigns and flows, one row each, with the figures of their messages summed.

mod api;
mod messages;
mod report;
mod rows;

pub(super) use rows::KIND;
