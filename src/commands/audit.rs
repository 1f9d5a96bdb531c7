//! `cellgate audit`: filters and follows audit logs.

mod log;
mod record;

use std::{
    collections::VecDeque,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::ensure;
use cellgate_telemetry::audit::FILE_NAME;

use self::{
    log::Log,
    record::{Filter, Record},
};

const POLL_EVERY: Duration = Duration::from_millis(100);

/// The arguments of `cellgate audit`.
#[derive(clap::Args)]
pub struct Args {
    /// Logs, the state folders that hold them, or - for standard input [default: every log in the cluster folder]
    logs: Vec<PathBuf>,
    /// The cluster folder
    #[arg(long, default_value = ".cellgate", value_name = "D")]
    dir: PathBuf,
    /// Print only the last N of the records that are there already [default: all, or 10 with --follow]
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    last: Option<u32>,
    /// Go on printing records as they are written
    #[arg(long, short)]
    follow: bool,
    /// Print each record whole, as its line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: Filter,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match tokio::task::spawn_blocking(move || print(&args)).await? {
        // The reader has seen enough, as `head` does.
        Err(error) if error.downcast_ref().is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// A folder's own log, and those of the routers and cells whose state folders it holds.
fn logs_in(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut logs: Vec<_> =
        entries.chain([folder.into()]).map(|folder| folder.join(FILE_NAME)).filter(|log| log.exists()).collect();
    let shown = folder.display();
    ensure!(!logs.is_empty(), "there is no {FILE_NAME} in {shown}: name a log, or the cluster folder with --dir");
    logs.sort();
    Ok(logs)
}

fn print(args: &Args) -> anyhow::Result<()> {
    let mut paths = if args.logs.is_empty() { logs_in(&args.dir)? } else { Vec::new() };
    for path in &args.logs {
        paths.extend(if path.is_dir() { logs_in(path)? } else { vec![path.clone()] });
    }
    let reads_input = paths.iter().any(|path| path == "-");
    ensure!(!reads_input || paths.len() == 1, "standard input (-) cannot be merged with other logs");
    let mut logs = paths.iter().map(|path| Log::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
    let (mut out, follows_files) = (BufWriter::new(io::stdout().lock()), args.follow && !reads_input);
    let mut write = |record: Option<Record>| match record {
        Some(record) if args.json => writeln!(out, "{}", record.line),
        Some(record) => writeln!(out, "{record}"),
        None => out.flush(),
    };

    let mut last = args.last.or(follows_files.then_some(10));
    loop {
        let mut kept = VecDeque::new();
        merge(&mut logs, &args.filter, |record| {
            let Some(last) = last else {
                write(Some(record))?;
                return if reads_input { write(None) } else { Ok(()) };
            };
            kept.push_back(record);
            kept.drain(..kept.len().saturating_sub(last as usize));
            Ok(())
        })?;
        kept.into_iter().map(Some).chain([None]).try_for_each(&mut write)?;
        logs.iter_mut().for_each(Log::report_skipped);
        if !follows_files {
            return Ok(());
        }
        last = None;
        std::thread::sleep(POLL_EVERY);
    }
}

/// Reads all logs to their ends, always taking the earliest of their next records.
fn merge(logs: &mut [Log], filter: &Filter, mut take: impl FnMut(Record) -> io::Result<()>) -> anyhow::Result<()> {
    let mut heads = logs.iter_mut().map(|log| log.next(filter)).collect::<anyhow::Result<Vec<_>>>()?;
    while let Some((_, first)) = heads.iter().zip(0..).filter_map(|(head, at)| Some((head.as_ref()?.at, at))).min() {
        heads[first].take().map(&mut take).transpose()?;
        heads[first] = logs[first].next(filter)?;
    }
    Ok(())
}
