//! The currency that an amount or a column states.

use cuttle_api_client::outcome::Refusal;
use iso_currency::Currency;

use crate::vocabulary::meaning::Meaning;

/// What stands beside an amount's digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Certain(Currency),
    /// A sign that several currencies have, with their codes.
    Shared(&'static str),
}

/// Those of a row's amounts. An adjustment has two, and one currency for both.
#[derive(Clone, Copy, Default)]
pub(crate) struct Marks {
    of_value: Option<Mark>,
    of_adjusted_value: Option<Mark>,
}

impl Marks {
    pub(crate) fn of(self, amount: Option<Meaning>) -> Option<Mark> {
        if amount == Some(Meaning::AdjustedValue) { self.of_adjusted_value } else { self.of_value }
    }

    pub(crate) fn with(self, amount: Option<Meaning>, mark: Mark) -> Self {
        match amount {
            Some(Meaning::AdjustedValue) => Self { of_adjusted_value: Some(mark), ..self },
            _ => Self { of_value: Some(mark), ..self },
        }
    }

    pub(crate) fn of_row(self) -> Result<Option<Mark>, Refusal> {
        let Some((value, adjusted)) = self.of_value.zip(self.of_adjusted_value) else {
            return Ok(self.of_value.or(self.of_adjusted_value));
        };
        if !value.codes().split(' ').any(|code| adjusted.allows(code)) {
            let message = format!("the value is in {}, and the adjusted value in {}", value.codes(), adjusted.codes());
            return Err(Refusal::new("CURRENCY_MISMATCH", message));
        }
        Ok(Some(if matches!(value, Mark::Certain(_)) { value } else { adjusted }))
    }
}

/// Signs that the ISO list does not tell apart, each with the codes that it may stand for.
const SIGNS: &[(&str, &str)] = &[
    ("€", "EUR"),
    ("£", "GBP"),
    ("$", "USD CAD AUD NZD MXN SGD HKD ARS CLP COP TWD UYU BRL"),
    ("US$", "USD"),
    ("C$", "CAD"),
    ("CA$", "CAD"),
    ("A$", "AUD"),
    ("AU$", "AUD"),
    ("NZ$", "NZD"),
    ("MX$", "MXN"),
    ("S$", "SGD"),
    ("HK$", "HKD"),
    ("NT$", "TWD"),
    ("R$", "BRL"),
    ("¥", "JPY CNY"),
    ("￥", "JPY CNY"),
    ("JP¥", "JPY"),
    ("CN¥", "CNY"),
    ("円", "JPY"),
    ("元", "CNY TWD"),
    ("₹", "INR"),
    ("Rs", "INR PKR LKR NPR"),
    ("₩", "KRW"),
    ("₽", "RUB"),
    ("₺", "TRY"),
    ("₪", "ILS"),
    ("₫", "VND"),
    ("฿", "THB"),
    ("₴", "UAH"),
    ("₦", "NGN"),
    ("kr", "SEK NOK DKK ISK"),
    ("zł", "PLN"),
    ("Kč", "CZK"),
    ("Ft", "HUF"),
    ("Fr", "CHF"),
    ("lei", "RON"),
    ("Rp", "IDR"),
];

impl Mark {
    /// Of an amount's text, or of a cell that holds only a sign. `Err` if it is no currency that is known.
    pub(crate) fn of(text: &str) -> Result<Option<Self>, Refusal> {
        let is_of_the_number = |c: char| c.is_ascii_digit() || c.is_whitespace() || ".,'’+-−–()=\"".contains(c);
        let unit: String = text.chars().filter(|c| !is_of_the_number(*c)).collect();
        if matches!(unit.as_str(), "" | "e" | "E") {
            return Ok(None);
        }
        if let Some((_, codes)) = SIGNS.iter().find(|(sign, _)| *sign == unit) {
            return Ok(Some(Currency::from_code(codes).map_or(Self::Shared(codes), Self::Certain)));
        }
        // As in `$5 USD`.
        match Currency::from_code(unit.trim_matches(|c: char| !c.is_ascii_alphabetic())) {
            Some(currency) => Ok(Some(Self::Certain(currency))),
            None => Err(Refusal::invalid(format!("{text:?} is not a number, with or without a known currency"))),
        }
    }

    pub(crate) fn allows(self, code: &str) -> bool {
        match self {
            Self::Certain(currency) => currency.code() == code,
            Self::Shared(codes) => codes.split(' ').any(|one| one == code),
        }
    }

    /// Its code, or the codes that it may stand for.
    pub(crate) fn codes(self) -> &'static str {
        match self {
            Self::Certain(currency) => currency.code(),
            Self::Shared(codes) => codes,
        }
    }
}

/// A currency column's cell as a code. Three letters are left to the vendor, whose list may be newer.
pub(crate) fn code(text: &str) -> Result<String, Refusal> {
    if text.len() == 3 && text.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return Ok(text.to_ascii_uppercase());
    }
    match Mark::of(text) {
        Ok(Some(Mark::Certain(currency))) => Ok(currency.code().to_owned()),
        _ => Err(Refusal::invalid(format!("{text:?} does not tell one currency: write its code, as in USD"))),
    }
}

/// Whether amounts in this currency are whole, so that `10,000` can only be ten thousand.
pub(crate) fn has_no_decimals(code: &str) -> bool {
    Currency::from_code(&code.to_uppercase()).is_some_and(|currency| currency.exponent() == Some(0))
}
