//! The options that the command and the three services have in common.

use std::time::Duration;

use crate::Settings;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The watched folder of the bucket
    #[arg(long, global = true, env = "CUTTLE_OUTBOUND", default_value = "outbound/", value_name = "PREFIX", value_parser = outbound)]
    pub outbound: String,
    /// Days that a finished file, its failures and its records in the ledger are kept; 0 is for ever
    #[arg(long, global = true, env = "CUTTLE_RETENTION_DAYS", default_value = "30", value_name = "DAYS", value_parser = days)]
    pub retention_days: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self { outbound: "outbound/".into(), retention_days: 30.0 }
    }
}

impl Options {
    pub fn settings(&self) -> Settings {
        let retention = (self.retention_days > 0.0).then(|| Duration::from_secs_f64(self.retention_days * 86_400.0));
        Settings { outbound: self.outbound.clone(), retention, ..Settings::embedded() }
    }
}

/// The folders that Cuttle writes to.
pub const OWN_FOLDERS: [&str; 3] = ["processed", "failed", "work"];

fn outbound(text: &str) -> Result<String, &'static str> {
    let folder = text.trim_matches('/');
    let own = OWN_FOLDERS.iter().any(|own| folder.split('/').next() == Some(own));
    match own || folder.split('/').any(|part| part.is_empty() || part.starts_with('.')) {
        true => Err("it must be a folder of the bucket, other than processed/, failed/ and work/"),
        false => Ok(format!("{folder}/")),
    }
}

fn days(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|days| (0.0..=36_500.0).contains(days))
        .ok_or("it must be a number of days, from 0 to 36500")
}
