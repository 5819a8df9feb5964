//! The command line.

pub(crate) mod connect;
pub(crate) mod deployment;
pub(crate) mod login;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args as Group, Parser, Subcommand};
use cuttle_shared::{Clock, FileId, QueueId, SystemClock, Time};

/// Delivers every record of a file to a marketing API, as fast as its quota allows and never faster.
#[derive(Parser)]
#[command(name = "cuttle", version, max_term_width = 110, after_help = AFTER_HELP)]
pub(crate) struct Args {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

pub(crate) const DEFAULT_CONFIG: &str = "config_api.json";
const DEFAULT_APIS: [&str; 2] = ["MP_GA4", "CM"];

const AFTER_HELP: &str = "\
Start with `cuttle demo`, then `cuttle init CM` and `cuttle send FILE`.

Exit codes:
  0  every record was accepted
  1  finished with failures
  2  wrong usage or config; nothing was sent
  3  held: it needs a person, or more than five minutes. The records are kept";

#[derive(Clone, Group)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Global {
    /// The config, in Tentacles' format
    #[arg(long, global = true, env = "CUTTLE_CONFIG", default_value = DEFAULT_CONFIG, value_name = "FILE")]
    pub config: PathBuf,
    /// Where the ledger and the bucket (DIR/bucket) are kept. Without one here, the one beside the config is used
    #[arg(long, global = true, env = "CUTTLE_HOME", default_value = ".cuttle", value_name = "DIR")]
    pub home: PathBuf,
    /// Go on with a new ledger, though the bucket shows that there was one before
    #[arg(long, global = true)]
    pub accept_new_ledger: bool,
    /// Whether the home is the demo's, which is nobody's business.
    #[arg(skip)]
    pub is_temporary: bool,
    /// Whether nobody has named a database, so that a deployment's own is used.
    #[arg(skip)]
    pub finds_database: bool,
    #[command(flatten)]
    pub options: cuttle_shared::Options,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run sample files through the real chain into the sandbox, and show what arrived
    Demo,
    /// Add an entry for each API to the config, with a sample file or fitted to a file of yours
    ///
    /// The config is made if there is none. Its comments and its entries stay as they are.
    #[command(after_help = "Examples:\n  cuttle init CM --sandbox\n  cuttle init ACLC --from orders.csv --name orders")]
    Init(Init),
    /// Sign in with Google in a browser, and write a key file for `auth.keyFile`
    Login(login::Login),
    /// Deliver files, and follow them to the end
    ///
    /// Sending the same name and content again resumes an unfinished file. For a finished one, it reports the
    /// result and sends nothing, unless you add --again. Ctrl-C stops cleanly.
    #[command(
        after_help = "Examples:\n  cuttle send 'API{CM}_config{sales}_1220.jsonl'\n  cuttle send export.jsonl --to CM.sales --dry-run"
    )]
    Send(Send),
    /// Watch the bucket's outbound/ folder, deliver each file dropped there, and serve the dashboard
    Run(Run),
    /// Validate the config; with a file, every record too; with --connect, the credentials. Sends no record
    Check(Check),
    /// Show what needs a person, and what became of the files
    #[command(after_help = "Examples:\n  cuttle status --to CM.sales --since 7d\n  cuttle status --state problem")]
    Status(Status),
    /// List a file's failed records as JSON Lines: line, code, message, record
    Failures {
        #[command(flatten)]
        file: OneFile,
        /// Write the failed rows as CSV instead, to correct in a spreadsheet and give to `replay --from`
        #[arg(long)]
        csv: bool,
    },
    /// Say what became of the records that hold an order id, click id, e-mail address or phone number
    #[command(
        after_help = "Examples:\n  cuttle find 4711\n  cuttle find '+49 30 123456'\n\nExits with 1 if none does."
    )]
    Find {
        /// In any spelling, or as SHA-256
        text: String,
        /// Print one line of JSON for each record
        #[arg(long)]
        json: bool,
    },
    /// Delete a finished file, with all that is kept of its records
    Delete(OneFile),
    /// Send a file's failed records again, and follow them to the end
    Replay {
        #[command(flatten)]
        file: OneFile,
        /// Send these rows in place of the failed ones: what `failures --csv` wrote, corrected
        #[arg(long, value_name = "FIXED")]
        from: Option<PathBuf>,
        #[command(flatten)]
        follow: Follow,
    },
    /// Follow a file to its last verdict, also those that an API gives hours later. The exit codes are send's
    Wait {
        #[command(flatten)]
        file: OneFile,
        #[command(flatten)]
        follow: Follow,
    },
    /// Let a file go that its entry's guard holds, and follow it to the end
    Approve {
        #[command(flatten)]
        file: OneFile,
        #[command(flatten)]
        follow: Follow,
    },
    /// Show what an entry with `once` or `mirror` remembers
    Memory {
        #[command(flatten)]
        queue: OneQueue,
        /// Print one line of JSON for each destination that the entry has had
        #[arg(long)]
        json: bool,
    },
    /// Make an entry forget all that it has delivered. The next file is sent whole, and removes nobody
    Forget(OneQueue),
    /// Stop a file. Its unsent records fail as CANCELED, and can be replayed
    Cancel(OneFile),
    /// Stop sending for one config entry, or for all. Its files wait
    Pause(Queues),
    /// Go on after a pause, or try a held entry now
    Resume {
        #[command(flatten)]
        queues: Queues,
        /// Also end a wait that the vendor asked for, such as a used-up daily quota
        #[arg(long)]
        force: bool,
    },
    /// Work with the stored config
    #[command(subcommand)]
    Config(Config),
    /// Work with the services in Cloud Run
    #[command(subcommand)]
    Deployment(deployment::Deployment),
    /// List the targets and their limits
    Apis {
        /// List this target's fields
        code: Option<String>,
        /// Print one line of JSON for each
        #[arg(long)]
        json: bool,
    },
    /// Serve the page and the status API. `run` does so too
    Dashboard(Listen),
    /// Fetch what is new from sources, and follow their files to the end
    #[command(
        after_help = "Example:\n  cuttle pull orders ads\n  cuttle pull orders --from 2026-01-01 --until 2026-03-31"
    )]
    Pull(Pull),
    /// Serve stand-ins for the APIs on loopback, to try files on
    Sandbox(Sandbox),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  cuttle completions bash > ~/.local/share/bash-completion/completions/cuttle")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub(crate) enum Config {
    /// Validate the config, store it, and create missing topics
    Push,
    /// Print the config's JSON Schema, for editors
    Schema,
}

#[derive(Group)]
pub(crate) struct Init {
    /// Codes from `cuttle apis`
    #[arg(value_name = "API", default_values = DEFAULT_APIS, value_delimiter = ',')]
    pub apis: Vec<String>,
    /// Write what this file settles into the entries, and say what it leaves open
    #[arg(long, value_name = "FILE")]
    pub from: Option<PathBuf>,
    /// The name of the entries
    #[arg(long, default_value = "example")]
    pub name: String,
    /// Aim the entries at `cuttle sandbox`, so that they work as they are
    #[arg(long, value_name = "URL", num_args = 0..=1, require_equals = true, default_missing_value = "http://127.0.0.1:8990")]
    pub sandbox: Option<String>,
}

impl Init {
    /// `--sandbox` may also be followed by an API, so `--sandbox URL` leaves its address among those.
    pub(crate) fn with_sandbox_url(mut self) -> Self {
        if let Some(at) = self.apis.iter().position(|api| api.contains("://")).filter(|_| self.sandbox.is_some()) {
            self.sandbox = Some(self.apis.remove(at));
        }
        if self.apis.is_empty() {
            self.apis = DEFAULT_APIS.map(str::to_owned).into();
        }
        self
    }
}

#[derive(Group)]
pub(crate) struct Send {
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    /// The config entry to send to, in place of the name's tags. Repeat it for several
    #[arg(long, value_name = "API.config", value_parser = queue)]
    pub to: Vec<QueueId>,
    /// Do everything but the sending
    #[arg(long)]
    pub dry_run: bool,
    /// Send a file that has been sent before, and the records that `once` or `mirror` would skip
    #[arg(long)]
    pub again: bool,
    #[command(flatten)]
    pub follow: Follow,
}

#[derive(Clone, Copy, Group)]
pub(crate) struct Follow {
    /// Print one line of JSON for each file
    #[arg(long)]
    pub json: bool,
    /// How long to wait out a hold before exiting with 3
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    pub wait: Duration,
}

#[derive(Group)]
pub(crate) struct Run {
    /// How long a file must stay unchanged before it is taken, unless it was renamed into place
    #[arg(long, env = "CUTTLE_SETTLE", value_name = "SECONDS", default_value = "1.5", value_parser = seconds)]
    pub settle: Duration,
    #[command(flatten)]
    pub listen: Listen,
}

#[derive(Group)]
pub(crate) struct Listen {
    /// Where the dashboard is served. Any address but loopback needs a token [default: 127.0.0.1:8980]
    #[arg(long, env = "CUTTLE_LISTEN", value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// What the page asks for, and callers of the API give as a bearer token
    #[arg(long, env = "CUTTLE_TOKEN", hide_env_values = true, value_name = "TEXT")]
    pub token: Option<String>,
    /// A name that the dashboard is reached by, besides localhost and its addresses
    #[arg(long, env = "CUTTLE_HOST", value_name = "NAME", value_delimiter = ',')]
    pub host: Vec<String>,
}

#[derive(Group)]
pub(crate) struct Pull {
    /// Names from the config's `sources`
    #[arg(value_name = "SOURCE", required = true)]
    pub sources: Vec<String>,
    /// Make this file of the source anew from its stored replies, without calling the API, and send it
    #[arg(long, value_name = "FILE_ID", value_parser = file_id)]
    pub stored: Option<FileId>,
    /// Also pull tenants that are rested after repeated failures
    #[arg(long)]
    pub rested: bool,
    /// Back-fill from this date, time or number on. The watermark stays where it is
    #[arg(long, value_name = "FIRST", requires = "until", conflicts_with_all = ["stored", "rested"])]
    pub from: Option<String>,
    /// The back-fill's last date, time or number
    #[arg(long, value_name = "LAST", requires = "from")]
    pub until: Option<String>,
    /// Back-fill only this tenant. Repeat it for several
    #[arg(long, value_name = "ID", requires = "from")]
    pub tenant: Vec<String>,
    #[command(flatten)]
    pub follow: Follow,
}

#[derive(Group)]
pub(crate) struct Check {
    #[arg(group = "subject")]
    pub file: Option<PathBuf>,
    /// The config entry to check against, in place of the name's tags. Repeat it for several
    #[arg(long, value_name = "API.config", value_parser = queue, requires = "subject")]
    pub to: Vec<QueueId>,
    #[command(flatten)]
    pub connection: connect::Connection,
}

#[derive(Group)]
pub(crate) struct Status {
    /// A file's id, or enough of its start or its name to tell it from the others
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub file_id: Option<String>,
    /// Print one line of JSON for each file
    #[arg(long)]
    pub json: bool,
    /// List only so many of the newest files [default: 30, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Keep it up to date until Ctrl-C, or until the file named is finished. With --json, print each change
    #[arg(long)]
    pub watch: bool,
    /// Show the sources, and no files
    #[arg(long, conflicts_with_all = ["file_id", "watch", "Filter"])]
    pub sources: bool,
    #[command(flatten)]
    pub filter: Filter,
}

/// Which files `status` lists.
#[derive(Clone, Default, Group)]
#[group(conflicts_with = "file_id")]
pub(crate) struct Filter {
    /// Only the files for this entry, or for every entry of this API
    #[arg(long, value_name = "API[.config]", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub to: Option<String>,
    /// Only files in this state
    #[arg(long)]
    pub state: Option<State>,
    /// Only files that arrived since then: a date in UTC such as 2026-12-01, or an age such as 7d or 12h
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub since: Option<Time>,
    /// Only files that arrived before then
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub before: Option<Time>,
    /// Only files whose name has this text, in any case
    #[arg(long, value_name = "TEXT")]
    pub name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum State {
    /// Not finished
    Open,
    /// Not finished, and not moving
    Held,
    /// Finished with failures, unusable or canceled
    #[value(alias = "failed")]
    Problem,
    /// Finished without failures
    Clean,
}

#[derive(Group)]
pub(crate) struct OneFile {
    /// A file's id, or enough of its start or its name to tell it from the others
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub file_id: String,
}

#[derive(Group)]
pub(crate) struct OneQueue {
    #[arg(value_name = "API.config", value_parser = queue)]
    pub queue: QueueId,
}

#[derive(Group)]
#[group(required = true, multiple = false)]
pub(crate) struct Queues {
    #[arg(value_name = "API.config", value_parser = queue)]
    pub queue: Option<QueueId>,
    /// Every entry of the config
    #[arg(long)]
    pub all: bool,
}

#[derive(Group)]
pub(crate) struct Sandbox {
    /// A loopback address; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8990")]
    pub listen: SocketAddr,
    /// Throttle an API above N requests a second, in place of the vendor's limit; 0 lifts it
    #[arg(long, value_name = "API=N", value_parser = limit)]
    pub limit: Vec<(String, f64)>,
    /// Answer after about so many milliseconds, give or take half; 0 answers at once
    #[arg(long, value_name = "MS", default_value_t = cuttle_sandbox::USUAL_DELAY_MS)]
    pub delay: u64,
    /// Misbehave, as in '{"status": 503, "share": 0.5}'
    #[arg(long, value_name = "JSON", value_parser = fault)]
    pub fault: Vec<cuttle_sandbox::Fault>,
}

fn queue(text: &str) -> Result<QueueId, &'static str> {
    let queue = text.split_once('.').and_then(|(api, config)| QueueId::new(&api.to_ascii_uppercase(), config));
    queue.ok_or("write it as API.config, as in CM.sales")
}

fn file_id(text: &str) -> Result<FileId, &'static str> {
    FileId::parse(text).ok_or("a file's id is what `cuttle status` lists first")
}

fn moment(text: &str) -> Result<Time, &'static str> {
    let age = |(unit, seconds): (char, u64)| {
        let number: u32 = text.strip_suffix(unit)?.parse().ok().filter(|number| *number < 100_000)?;
        Some(SystemClock.now() - Duration::from_secs(u64::from(number) * seconds))
    };
    let stated =
        || text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse()).ok().map(Time::from);
    let moment = [('d', 86_400), ('h', 3600), ('m', 60)].into_iter().find_map(age).or_else(stated);
    moment.ok_or("write it as 2026-12-01, 2026-12-01T09:30:00Z, 7d or 12h")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .and_then(|seconds: f64| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("it must be a number of seconds")
}

fn limit(text: &str) -> Result<(String, f64), &'static str> {
    text.split_once('=')
        .and_then(|(api, rate)| Some((api.to_uppercase(), rate.parse().ok()?)))
        .ok_or("write it as in CM=10")
}

fn fault(text: &str) -> serde_json::Result<cuttle_sandbox::Fault> {
    serde_json::from_str(text)
}
