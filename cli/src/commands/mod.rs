//! One module for each command, or each family of small ones.

mod check;
mod control;
mod dashboard;
mod demo;
mod init;
mod pull;
mod run;
mod sandbox;
mod send;
mod status;

use anyhow::Result;
use clap::CommandFactory;

use crate::Exit;
use crate::args::{Args, Command, Config};
use crate::output::{count, say, say_json, table};

pub(crate) async fn run(Args { global, command }: Args) -> Result<Exit> {
    let global = &global;
    match command {
        Command::Demo => return demo::demo(global).await,
        Command::Send(args) => return send::send(global, args).await,
        Command::Replay { file, follow } => return send::replay(global, &file.file_id, follow).await,
        Command::Wait { file, follow } => return send::wait(global, &file.file_id, follow).await,
        Command::Check(args) => return check::check(global, args).await,
        Command::Config(Config::Push) => return control::push_config(global).await,
        Command::Init(args) => init::init(global, args)?,
        Command::Run(args) => run::run(global, args).await?,
        Command::Status(args) => status::status(global, args).await?,
        Command::Failures(file) => status::failures(global, &file.file_id).await?,
        Command::Cancel(file) => control::cancel(global, &file.file_id).await?,
        Command::Pause(queue) => control::pause(global, &queue.queue).await?,
        Command::Resume { queue, force } => control::resume(global, &queue.queue, force).await?,
        Command::Dashboard(args) => dashboard::dashboard(global, args).await?,
        Command::Pull(args) => return pull::pull(global, args).await,
        Command::Sandbox(args) => sandbox::sandbox(args).await?,
        Command::Apis { code, json } => apis(code, json)?,
        Command::Config(Config::Schema) => {
            say(format!("{:#}", cuttle_api_requester::json_schema(&cuttle_extractor::sections())))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "cuttle", &mut script);
            say(String::from_utf8_lossy(&script));
        }
    }
    Ok(Exit::Accepted)
}

fn apis(code: Option<String>, json: bool) -> Result<()> {
    let mut targets = cuttle_api_requester::target_info();
    targets.retain(|target| code.as_ref().is_none_or(|code| code.eq_ignore_ascii_case(target.code)));
    anyhow::ensure!(!targets.is_empty(), "there is no such API: `cuttle apis` lists them");
    if json {
        targets.iter().all(say_json);
        return Ok(());
    }
    let row =
        |field: &cuttle_api_requester::FieldInfo| vec![field.path.clone(), field.kind.into(), field.aliases.join(", ")];
    let fields: Vec<_> = targets[0].fields.iter().filter(|_| code.is_some()).map(row).collect();
    let limit = |default: String, most: Option<u64>| {
        most.map_or(default.clone(), |most| format!("{default} (at most {})", count(most)))
    };
    let row = |target: cuttle_api_requester::TargetInfo| {
        let rows = target.records_per_request.map(|rows| limit(count(rows), target.max_records_per_request));
        let rate = limit(target.qps.to_string(), target.max_qps.map(|most| most as u64));
        vec![
            target.code.into(),
            target.name.into(),
            rows.unwrap_or("whole file".into()),
            rate,
            format!("per {}", target.quota),
        ]
    };
    say(table(
        &["CODE", "TARGET", "RECORDS A REQUEST", "REQUESTS A SECOND", "QUOTA"],
        targets.into_iter().map(row).collect(),
    ));
    if !fields.is_empty() {
        say(format!("\n{}", table(&["FIELD", "TYPE", "OTHER HEADERS"], fields)));
    }
    Ok(())
}
