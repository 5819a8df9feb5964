//! Customer Match through `uploadUserData`, and the user lists and operations that offline jobs have too.

use async_trait::async_trait;
use serde_json::{Value, json};

use super::{Account, BASE, by_status, failures, identifiers, quote};
use crate::api::Api;
use crate::config::schema::{Key, Kind, optional, required};
use crate::http::{Reply, Request};
use crate::input::{EMAIL, Field, Input, NAME, PHONE, STREET, Type, field};
use crate::json::Object;
use crate::target::{Capacity, Encode, Outcome, Place, Refusal, Row, Sender, Setup, Spec, Target, Trouble, Verdict};

pub(in crate::targets) const IDENTIFIER_FIELDS: &[Field] = &[
    field("hashedEmail", EMAIL).or(&["email"]),
    field("hashedPhoneNumber", PHONE).or(&["phone"]),
    field("mobileId", Type::Id).or(&["mobile_device_id"]),
    field("thirdPartyUserId", Type::Id),
    field("addressInfo.hashedFirstName", NAME).or(&["first_name"]),
    field("addressInfo.hashedLastName", NAME).or(&["last_name"]),
    field("addressInfo.hashedStreetAddress", STREET),
    field("addressInfo.city", Type::Text),
    field("addressInfo.state", Type::Text),
    field("addressInfo.countryCode", Type::Upper).or(&["country_code", "country"]),
    field("addressInfo.postalCode", Type::Id).or(&["postal_code", "zip"]),
];
const KINDS: [&str; 5] = ["hashedEmail", "hashedPhoneNumber", "mobileId", "thirdPartyUserId", "addressInfo"];

pub(super) const LIST_KEYS: [Key; 7] = [
    required("customerId", Kind::Text),
    optional("loginCustomerId", Kind::Text),
    optional("listId", Kind::Text),
    optional("listName", Kind::Text),
    optional("uploadKeyType", Kind::OneOf(&["CONTACT_INFO", "CRM_ID", "MOBILE_ADVERTISING_ID"])),
    optional("operation", Kind::OneOf(&["create", "remove"])),
    optional("customerMatchUserListMetadata", Kind::Open(&[])),
];

pub(in crate::targets) const CUSTOMER_MATCH: Spec = Spec {
    code: "ACM",
    title: "Google Ads Customer Match",
    keys: &[
        optional("developerToken", Kind::Secret),
        optional("apiVersion", Kind::Fixed),
        required("customerMatchConfig", Kind::Object(&LIST_KEYS)),
    ],
    qps: (10.0, None),
    rows: (10.0, Some(100.0)),
    fields: IDENTIFIER_FIELDS,
    example: (
        r#"{"auth": {"keyFile": "service-account.json"}, "customerMatchConfig": {
            "customerId": "123-456-7890", "listName": "Loyal customers", "uploadKeyType": "CONTACT_INFO", "operation": "create"}}"#,
        r#"{"hashedEmail":"ada@example.com"}
{"hashedEmail":"grace@example.com","hashedPhoneNumber":"+1 800 555 0101"}
"#,
    ),
    build: |setup| {
        Sender::records(CustomerMatch { list: List::new(setup, "customerMatchConfig", true)?, envelope: json!({}) })
    },
    ..BASE
};

/// A user list, and what is to be done to it.
pub(super) struct List {
    pub account: Account,
    pub config: Value,
}

impl List {
    pub(super) fn new(setup: &mut Setup<'_>, key: &str, needs_list: bool) -> Result<Self, String> {
        let config = setup.entry.value[key].clone();
        if needs_list && config["listId"].is_null() && config["listName"].is_null() {
            return Err(format!("{}.{key} needs listId or listName", setup.entry.id));
        }
        IDENTIFIER_FIELDS
            .iter()
            .for_each(|field| setup.fields.add(&format!("userIdentifiers.#.{}", field.path), field.kind));
        setup.fields.require(&KINDS);
        Ok(Self { account: Account::new(setup, &config)?, config })
    }

    /// The metadata that names the list. Without an id, the list is found by its name, or made.
    pub(super) async fn metadata(&self, api: &mut Api<'_>) -> Result<Value, Trouble> {
        let resource = match (self.config["listId"].as_str(), api.recall("list")) {
            (Some(id), _) => format!("customers/{}/userLists/{id}", self.account.customer),
            (None, Some(known)) => known,
            (None, None) => self.find_or_create(api).await.inspect(|resource| api.remember("list", resource))?,
        };
        let mut metadata = self.config.get("customerMatchUserListMetadata").cloned().unwrap_or_else(|| json!({}));
        metadata["userList"] = resource.into();
        Ok(metadata)
    }

    async fn find_or_create(&self, api: &mut Api<'_>) -> Result<String, Trouble> {
        let name = self.config["listName"].as_str().unwrap_or_default();
        let query = format!(
            "SELECT user_list.resource_name FROM user_list WHERE user_list.name = {} AND user_list.type = 'CRM_BASED'",
            quote(name)
        );
        let mut resource = self.account.find(api, &query).await?["userList"]["resourceName"].clone();
        if resource.is_null() && self.config["operation"] != "remove" {
            let kind = json!({"uploadKeyType": self.config["uploadKeyType"].as_str().unwrap_or("CONTACT_INFO"), "dataSourceType": "FIRST_PARTY"});
            let create = json!({"operations": [{"create": {"name": name, "crmBasedUserList": kind, "membershipLifeSpan": "540"}}]});
            resource =
                self.account.post(api, "/userLists:mutate", &create).await?["results"][0]["resourceName"].clone();
        }
        resource
            .as_str()
            .map(str::to_owned)
            .ok_or_else(|| Trouble::Setup(format!("the account has no list named {name:?}: check `listName`")))
    }

    /// One record is one operation, with all its identifiers. `more` is what else the operation's user data has.
    pub(super) fn operation<'a>(&'a self, record: &mut Object<'a>, more: Object<'a>) -> Result<Row, Refusal> {
        let (mut identifiers, mut warnings) = (identifiers(record, &KINDS, None), Vec::new());
        // A lone country or name column is no identifier, and would have the whole row refused.
        identifiers.retain_mut(|identifier| {
            let address = identifier.object().and_then(|identifier| identifier.get_mut("addressInfo")?.object());
            let whole = address.is_none_or(|address| {
                ["hashedFirstName", "hashedLastName", "postalCode"].iter().all(|part| address.get(part).is_some())
                    && address.text("countryCode").is_some_and(|code| code.len() == 2)
            });
            warnings.extend((!whole).then_some("INCOMPLETE_ADDRESS"));
            whole
        });
        let weight = match identifiers.len() {
            0 => return Err(Refusal::missing(&KINDS.join(" or "))),
            count @ 21.. => {
                return Err(Refusal::new(
                    "TOO_MANY_IDENTIFIERS",
                    format!("the record has {count} identifiers; Google Ads takes 20"),
                ));
            }
            count => count,
        };
        let operation = Object::default()
            .with(self.config["operation"].as_str().unwrap_or("create"), more.with("userIdentifiers", identifiers));
        Ok(Row { weight, ..Row::new(operation.to_vec()) }.warned(warnings))
    }
}

struct CustomerMatch {
    list: List,
    envelope: Value,
}

impl Encode for CustomerMatch {
    fn capacity(&self) -> Capacity {
        Capacity { weight: 100, ..Capacity::default() }
    }

    fn prepare<'a>(&'a self, mut record: Object<'a>, _: Place) -> Result<Row, Refusal> {
        record.camel_keys();
        self.list.operation(&mut record, Object::default())
    }
}

#[async_trait]
impl Target for CustomerMatch {
    async fn open(&mut self, api: &mut Api<'_>, _: &mut Input) -> Result<(), Trouble> {
        self.envelope["customerMatchUserListMetadata"] = self.list.metadata(api).await?;
        Ok(())
    }

    fn request(&self, rows: &[Row]) -> Request {
        self.list.account.route.join(":uploadUserData").request(Row::in_envelope(&self.envelope, "operations", rows))
    }

    /// There is no partial failure: one bad row refuses them all.
    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        let body: Value = reply.json().unwrap_or_default();
        match by_status(reply) {
            Outcome::Accepted if body["receivedOperationsCount"] != rows.len() => reply.garbled().into(),
            Outcome::Refused(refusal) => {
                let named = failures(&body["error"])
                    .into_iter()
                    .filter_map(|failure| Some((failure.row?, Verdict::Failed(failure.refusal))));
                Outcome::naming(rows.len(), named, Verdict::Again).unwrap_or(Outcome::Refused(refusal))
            }
            outcome => outcome,
        }
    }
}
