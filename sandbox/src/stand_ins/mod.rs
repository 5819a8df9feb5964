//! One stand-in for each API.

mod analytics;
pub(crate) mod audience;
mod bigquery;
mod campaign_manager;
mod cloud;
mod data_import;
mod data_manager;
mod drive;
mod generic_http;
mod google_ads;
mod klaviyo;
mod linkedin;
mod meta;
mod meta_audience;
mod microsoft_ads;
mod pinterest;
mod rest;
mod search_ads;
mod sheets;
mod stand_in;
mod tiktok;
mod vendor_state;
mod webhooks;

pub(crate) use stand_in::StandIn;
pub(crate) use vendor_state::VendorState;

#[allow(dead_code, reason = "stand-ins that users have added know it by this name")]
pub(crate) type Desk<'a> = VendorState<'a>;

pub(crate) const ALL: &[StandIn] = &[
    analytics::GA4,
    analytics::UNIVERSAL,
    data_import::GA,
    campaign_manager::CM,
    search_ads::SA,
    data_manager::EVENTS,
    data_manager::AUDIENCE,
    data_manager::STATUS,
    data_manager::LISTS,
    google_ads::CLICKS,
    google_ads::CALLS,
    google_ads::ADJUSTMENTS,
    google_ads::CUSTOMER_MATCH,
    google_ads::OFFLINE_JOB,
    google_ads::LOOK_UPS,
    meta::EVENTS,
    tiktok::EVENTS,
    microsoft_ads::CONVERSIONS,
    meta_audience::USERS,
    pinterest::EVENTS,
    linkedin::EVENTS,
    sheets::GS,
    bigquery::BQ,
    cloud::PUBSUB,
    cloud::FUNCTION,
    generic_http::HTTP,
    webhooks::ALERTS,
    rest::REST,
    meta::INSIGHTS,
    klaviyo::KLAVIYO,
    drive::DRIVE,
];
