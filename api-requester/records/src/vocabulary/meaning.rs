//! The table of meanings. Its headers are those of the vendors' upload templates (Google Ads, Meta, TikTok, Microsoft)
//! and of common exports (Shopify, Salesforce, HubSpot, Stripe, GA4 in BigQuery). `cell/clean.rs` has their cleaning.

/// What is at stake with a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// It tells who a person is, and a row may have several.
    Contact,
    /// It tells who a person is, or helps to.
    Personal,
    /// An id that the vendor has given out itself.
    Click,
    /// A time, amount, currency, consent, action or order: a wrong one does harm.
    Fact,
    /// The record is still true without it.
    Detail,
}

macro_rules! meanings {
    ($($meaning:ident, $words:literal, $class:ident, $headers:expr;)+) => {
        /// What a column says. A target's field names one with `Field::means`, and then has all its headers.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Meaning {$(
            #[doc = $words]
            $meaning,
        )+}

        impl Meaning {
            /// In the table's order.
            pub const ALL: &[Self] = &[$(Self::$meaning),+];

            /// For people.
            pub fn name(self) -> &'static str {
                match self {$(Self::$meaning => $words,)+}
            }

            /// The usual ones first. Only their letters and digits count.
            pub fn headers(self) -> &'static [&'static str] {
                match self {$(Self::$meaning => &$headers,)+}
            }

            pub(crate) fn class(self) -> Class {
                match self {$(Self::$meaning => Class::$class,)+}
            }
        }
    };
}

meanings! {
    Email, "e-mail address", Contact, [
        "Email", "Email Address", "Mail", "em", "Customer Email", "Contact Email", "Billing Email", "User Email",
        "Buyer Email", "Receipt Email", "Primary Email", "Secondary Email", "Work Email", "Hashed Email",
        "Hashed Email Address", "SHA256 Email", "SHA256 Email Address", "Email SHA256", "Email Hash",
    ];
    Phone, "phone number", Contact, [
        "Phone", "Phone Number", "ph", "Telephone", "Tel", "Mobile", "Mobile Phone", "Mobile Number",
        "Mobile Phone Number", "Cell Phone", "Home Phone", "Work Phone", "Customer Phone", "Contact Phone",
        "User Phone", "Billing Phone", "Shipping Phone", "Default Address Phone", "Hashed Phone", "Hashed Phone Number",
        "SHA256 Phone", "SHA256 Phone Number", "Phone SHA256", "Phone Hash",
    ];
    FirstName, "first name", Personal, [
        "First Name", "fn", "Given Name", "Forename", "Customer First Name", "Billing First Name",
        "Shipping First Name", "Hashed First Name",
    ];
    LastName, "last name", Personal, [
        "Last Name", "ln", "Family Name", "Surname", "Customer Last Name", "Billing Last Name", "Shipping Last Name",
        "Hashed Last Name",
    ];
    Street, "street", Personal, [
        "Street", "Street Address", "Address1", "Address Line 1", "Billing Street", "Billing Address1",
        "Mailing Street", "Shipping Street", "Shipping Address1", "Default Address Address1", "Hashed Street Address",
    ];
    City, "city", Personal, [
        "City", "ct", "Town", "Billing City", "Mailing City", "Shipping City", "Default Address City",
        "Card Address City", "Billing Address City",
    ];
    Region, "region", Personal, [
        "State", "st", "Province", "Province Code", "State/Province", "State/Region", "Billing State",
        "Billing Province", "Billing State/Province", "Mailing State", "Mailing State/Province", "Shipping State",
        "Shipping Province", "Default Address Province Code", "Card Address State", "Billing Address Province Code",
    ];
    PostalCode, "postal code", Personal, [
        "Zip", "Zip Code", "Postal Code", "zp", "Postcode", "Zip/Postal Code", "Billing Zip", "Billing Postal Code",
        "Billing Postcode", "Billing Zip/Postal Code", "Mailing Postal Code", "Mailing Zip/Postal Code", "Shipping Zip",
        "Shipping Postal Code", "Shipping Postcode", "Default Address Zip", "Card Address Zip", "Billing Address Zip",
    ];
    Country, "country", Personal, [
        "Country", "Country Code", "Country/Region", "Billing Country", "Billing Country Code", "Mailing Country",
        "Shipping Country", "Shipping Country Code", "Default Address Country Code", "Card Address Country",
        "Billing Address Country Code",
    ];
    BirthDate, "birth date", Personal, ["Date of Birth", "dob", "db", "Birth Date", "Birthday"];
    Gender, "gender", Personal, ["Gender", "gen", "ge", "Sex"];
    CustomerId, "customer id", Personal, [
        "Customer ID", "External ID", "Extern ID", "User ID", "Contact ID", "Customer Number",
    ];
    MobileId, "mobile advertising id", Personal, [
        "Mobile Device ID", "madid", "Mobile ID", "Mobile Advertiser ID", "Advertising ID", "IDFA", "GAID", "AAID",
    ];
    IpAddress, "IP address", Personal, [
        "IP Address", "IP", "Client IP Address", "Client IP", "User IP Address", "Browser IP",
    ];
    UserAgent, "user agent", Personal, ["User Agent", "Client User Agent"];
    CallerId, "caller's phone number", Personal, [
        "Caller's Phone Number", "Caller ID", "Caller Phone Number", "Caller Number",
    ];
    Gclid, "Google click id", Click, [
        "Google Click ID", "gclid", "Google Ad Click ID", "Google Ads Click ID", "hs_google_click_id", "gclid__c",
        "collected_traffic_source.gclid",
    ];
    Gbraid, "Google app click id", Click, ["gbraid"];
    Wbraid, "Google web click id", Click, ["wbraid"];
    Dclid, "Display click id", Click, ["dclid", "Display Click ID", "collected_traffic_source.dclid"];
    MatchId, "Floodlight match id", Click, ["Match ID"];
    ImpressionId, "impression id", Click, ["Impression ID"];
    EncryptedUserId, "encrypted user id", Click, ["Encrypted User ID"];
    Msclkid, "Microsoft click id", Click, ["Microsoft Click ID", "msclkid"];
    Fbc, "Meta click id", Click, ["fbc"];
    Fbp, "Meta browser id", Click, ["fbp"];
    LeadId, "Meta lead id", Click, ["Lead ID", "Meta Lead ID", "Facebook Lead ID"];
    Ttclid, "TikTok click id", Click, ["ttclid", "TikTok Click ID"];
    Ttp, "TikTok browser id", Click, ["ttp"];
    Epik, "Pinterest click id", Click, ["epik", "Pinterest Click ID"];
    LiFatId, "LinkedIn click id", Click, ["li_fat_id", "LinkedIn Click ID"];
    ClientId, "Analytics client id", Click, [
        "Client ID", "GA Client ID", "GA4 Client ID", "Google Analytics Client ID", "user_pseudo_id",
    ];
    AppInstanceId, "app instance id", Click, ["App Instance ID"];
    OrderId, "order id", Fact, [
        "Order ID", "Transaction ID", "Order Number", "Order No", "Order", "Order Name", "Opportunity ID", "Deal ID",
        "ecommerce.transaction_id",
    ];
    EventTime, "event time", Fact, [
        "Conversion Time", "Event Time", "Timestamp", "Date", "Order Date", "Created at", "Time", "Date Time",
        "Conversion Date", "Conversion Date Time", "Conversion Timestamp", "Event Timestamp", "Event Date",
        "Timestamp Micros", "Order Time", "Order Timestamp", "Order Created At", "Ordered At", "Purchase Date",
        "Purchase Time", "Purchased At", "Transaction Date", "Transaction Time", "Transaction Date Time", "Close Date",
        "Created", "Created Date", "Create Date", "Paid at", "Processed At",
    ];
    CallStartTime, "start of the call", Fact, ["Call Start Time", "Call Start Date Time", "Call Start"];
    AdjustmentTime, "adjustment time", Fact, ["Adjustment Time", "Adjustment Date Time", "Adjustment Date"];
    EventName, "event or conversion name", Fact, [
        "Conversion Name", "Event Name", "Event", "Conversion Action Name", "Conversion Goal Name",
    ];
    Action, "conversion action", Fact, ["Conversion Action ID"];
    AdjustmentType, "adjustment type", Fact, ["Adjustment Type"];
    Value, "value", Fact, [
        "Conversion Value", "Conversion Value Amount", "Value", "Total", "Amount", "Revenue", "Order Total", "Order Value", "Order Amount",
        "Total Price", "Total Amount", "Total Value", "Total Revenue", "Grand Total", "Purchase Value",
        "Purchase Amount", "Purchase Revenue", "Transaction Amount", "Transaction Value", "Event Value", "Deal Amount",
        "ecommerce.purchase_revenue",
    ];
    AdjustedValue, "adjusted value", Fact, ["Adjusted Value", "Adjustment Value"];
    Currency, "currency", Fact, [
        "Currency", "Currency Code", "Conversion Currency", "Conversion Currency Code", "Order Currency",
        "Transaction Currency", "Amount Currency", "Total Currency", "Revenue Currency", "Value Currency",
        "Opportunity Currency", "Currency ISO Code", "Deal Currency Code",
        "Adjusted Value Currency", "Adjustment Currency", "Conversion Value Currency Code",
    ];
    AdUserData, "consent to ad user data", Fact, ["Ad User Data", "Ad User Data Consent", "Consent Ad User Data"];
    AdPersonalization, "consent to ad personalization", Fact, [
        "Ad Personalization", "Ad Personalization Consent", "Consent Ad Personalization", "Ad Personalisation",
    ];
    Consent, "consent to advertising", Fact, [
        "Consent", "Ad Consent", "Ads Consent", "Advertising Consent", "Marketing Consent", "Consent Status",
        "User Consent", "Customer Consent",
        "GDPR Consent", "Has Consent", "Consent Given", "Consented",
    ];
    Quantity, "quantity", Detail, ["Quantity", "Qty"];
    Items, "items", Detail, ["Items"];
    ItemId, "item id", Detail, ["Item ID", "SKU", "Product ID", "Lineitem sku"];
    ItemName, "item name", Detail, ["Item Name", "Product Name", "Lineitem name"];
    ItemPrice, "item price", Detail, ["Price", "Item Price", "Unit Price", "Lineitem price"];
    ItemQuantity, "item quantity", Detail, ["Item Quantity", "Lineitem quantity"];
    Tax, "tax", Detail, ["Tax", "Taxes", "Total Tax", "ecommerce.tax_value"];
    Shipping, "shipping cost", Detail, ["Shipping", "ecommerce.shipping_value"];
    Coupon, "coupon", Detail, ["Coupon", "Coupon Code", "Discount Code"];
    SessionId, "Analytics session id", Detail, ["Session ID", "ga_session_id"];
    EngagementTime, "engagement time", Detail, ["engagement_time_msec"];
}

impl Meaning {
    /// Whether it tells who a person is, or helps to.
    pub fn is_personal(self) -> bool {
        matches!(self.class(), Class::Contact | Class::Personal)
    }

    /// Whether the vendor finds a person or a click by it.
    pub(crate) fn is_identifier(self) -> bool {
        self.is_personal() || self.class() == Class::Click
    }

    pub(crate) fn is_amount(self) -> bool {
        matches!(self, Self::Value | Self::AdjustedValue)
    }

    pub(crate) fn is_consent(self) -> bool {
        matches!(self, Self::Consent | Self::AdUserData | Self::AdPersonalization)
    }

    pub(crate) fn is_time(self) -> bool {
        matches!(self, Self::EventTime | Self::CallStartTime | Self::AdjustmentTime)
    }

    pub(crate) fn is_part_of_an_address(self) -> bool {
        matches!(self, Self::Street | Self::City | Self::Region | Self::PostalCode | Self::Country)
    }
}
