//! `cellgate audit`: filters and follows audit logs.

mod log;
mod record;
mod remote;

use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{bail, ensure};
use cellgate_config::Config;
use cellgate_proto::v1::AuditFilter;
use cellgate_telemetry::audit::{FILE_NAME, Record, log_id};

use self::{
    log::Log,
    record::{Filter, Shown},
    remote::{AtHand, Remote},
};
use crate::{catalog::Access, cluster::Folder, values::is_typed};

const POLL_EVERY: Duration = Duration::from_millis(100);

/// The arguments of `cellgate audit`.
#[derive(clap::Args)]
pub struct Args {
    /// Logs, the state folders that hold them, or - for standard input [default: the log of every cell and router]
    logs: Vec<PathBuf>,
    #[command(flatten)]
    access: Access,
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

/// The logs that are merged.
#[derive(Default)]
struct Sources {
    files: Vec<Log>,
    remote: Option<Remote>,
    /// What is known from the start to be missing, and why.
    unread: BTreeMap<String, String>,
}

/// What to print of them.
struct Printing {
    filter: AuditFilter,
    last: Option<u32>,
    follows: bool,
    as_json: bool,
    /// Records from a pipe are shown as they come.
    flushes: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let reads_input = args.logs.iter().any(|path| path == "-");
    ensure!(!reads_input || args.logs.len() == 1, "standard input (-) cannot be merged with other logs");
    let follows = args.follow && !reads_input;
    let printing = Printing {
        filter: args.filter.try_into()?,
        last: args.last.or(follows.then_some(10)),
        follows,
        as_json: args.json,
        flushes: reads_input,
    };
    if let Some(tenant) = printing.filter.tenant.as_ref().filter(|_| !is_typed("--tenant")) {
        eprintln!("Only {tenant} is looked at, as CELLGATE_TENANT says.");
    }
    let sources = if args.logs.is_empty() { of_cluster(&args.access, &printing).await? } else { named(&args.logs)? };
    match tokio::task::spawn_blocking(move || print(sources, &printing)).await? {
        // The reader has seen enough, as `head` does.
        Err(error) if error.downcast_ref().is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// A folder's own log, and those of the routers and cells whose state folders it holds.
fn logs_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut logs: Vec<_> =
        entries.chain([folder.into()]).map(|folder| folder.join(FILE_NAME)).filter(|log| log.exists()).collect();
    logs.sort();
    logs
}

fn open_all(paths: &[PathBuf]) -> anyhow::Result<Vec<Log>> {
    paths.iter().map(|path| Log::open(path)).collect()
}

fn named(paths: &[PathBuf]) -> anyhow::Result<Sources> {
    ensure!(!is_typed("--topology") && !is_typed("--endpoint"), "name either logs or a server to ask, not both");
    let mut files = Vec::new();
    for path in paths {
        let logs = if path.is_dir() { logs_in(path) } else { vec![path.clone()] };
        ensure!(
            !logs.is_empty(),
            "there is no {FILE_NAME} in {}: name a log, or the cluster folder with --dir",
            path.display()
        );
        files.extend(open_all(&logs)?);
    }
    Ok(Sources { files, ..Sources::default() })
}

/// The logs in the cluster folder are read from there, so that they can be while their processes are down.
async fn of_cluster(access: &Access, printing: &Printing) -> anyhow::Result<Sources> {
    let folder = &access.cluster.folder;
    let uses_folder = access.endpoint.is_none() && !access.cluster.is_remote();
    let paths = if uses_folder { logs_in(&folder.get().0) } else { Vec::new() };
    let cell_of = |path: &PathBuf| path.parent()?.file_name()?.to_str()?.strip_prefix("cell-")?.parse().ok();
    let at_hand = AtHand {
        logs: paths.iter().filter_map(|path| log_id(path)).collect(),
        cells: paths.iter().filter_map(cell_of).collect(),
    };
    let mut sources = Sources { files: open_all(&paths)?, ..Sources::default() };
    let shown = folder.get().0.display().to_string();
    if uses_folder && !folder.config().exists() && !folder.get().exists() {
        ensure!(
            !paths.is_empty(),
            "there is no {FILE_NAME} in {shown}: name a log, the cluster folder with --dir, or pass --topology or --endpoint"
        );
        eprintln!("Only the logs in {shown} are read. For those of other hosts, pass --topology or --endpoint.");
        return Ok(sources);
    }
    let elsewhere = cells_elsewhere(folder, &at_hand);
    let remote = async { Remote::open(access.connect().await?, printing.filter.clone(), printing.last, at_hand).await };
    match remote.await {
        Ok(remote) => sources.remote = Some(remote),
        Err(error) if paths.is_empty() => bail!(error),
        Err(error) => {
            eprintln!("Only the logs in {shown} are read, and none of a router or a cell elsewhere: {error:#}");
            sources.unread.extend(elsewhere.into_iter().map(|cell| (cell, "only topology can ask it".into())));
        }
    }
    Ok(sources)
}

fn cells_elsewhere(folder: &Folder, at_hand: &AtHand) -> Vec<String> {
    let cells = Config::load(&folder.config()).map(|config| config.cells).unwrap_or_default();
    let elsewhere = cells.values().filter(|cell| cell.external.is_none() && !at_hand.cells.contains(&cell.id.get()));
    elsewhere.map(|cell| format!("cell {}", cell.id)).collect()
}

fn print(mut sources: Sources, printing: &Printing) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let mut write = |record: Option<Record>| match record {
        Some(record) if printing.as_json => writeln!(out, "{}", record.line),
        Some(record) => writeln!(out, "{}", Shown(&record)),
        None => out.flush(),
    };
    let mut last = printing.last;
    let mut reported = None;
    loop {
        let (mut kept, mut has_any) = (VecDeque::new(), false);
        sources.merge(&printing.filter, |record| {
            has_any = true;
            let Some(last) = last else {
                write(Some(record))?;
                return if printing.flushes { write(None) } else { Ok(()) };
            };
            kept.push_back(record);
            kept.drain(..kept.len().saturating_sub(last as usize));
            Ok(())
        })?;
        kept.into_iter().map(Some).chain([None]).try_for_each(&mut write)?;
        sources.files.iter_mut().for_each(Log::report_skipped);
        let missing = sources.missing();
        if !printing.follows {
            if !has_any {
                eprintln!("No record matches.");
            }
            return missing.map_or(Ok(()), |missing| Err(anyhow::anyhow!(missing)));
        }
        if missing != reported {
            eprintln!("{}", missing.as_deref().unwrap_or("Every log is read again."));
            reported = missing;
        }
        last = None;
        std::thread::sleep(POLL_EVERY);
    }
}

impl Sources {
    /// The files come first, and the remote logs count as one more.
    fn next_of(&mut self, source: usize, filter: &AuditFilter) -> anyhow::Result<Option<Record>> {
        match self.files.get_mut(source) {
            Some(log) => log.next(filter),
            None => {
                Ok(self.remote.as_mut().and_then(|remote| tokio::runtime::Handle::current().block_on(remote.next())))
            }
        }
    }

    /// Reads all logs to their ends, always taking the earliest of their next records.
    fn merge(&mut self, filter: &AuditFilter, mut take: impl FnMut(Record) -> io::Result<()>) -> anyhow::Result<()> {
        let mut heads =
            (0..=self.files.len()).map(|source| self.next_of(source, filter)).collect::<anyhow::Result<Vec<_>>>()?;
        while let Some((_, first)) = heads.iter().zip(0..).filter_map(|(head, at)| Some((head.as_ref()?.at, at))).min()
        {
            heads[first].take().map(&mut take).transpose()?;
            heads[first] = self.next_of(first, filter)?;
        }
        Ok(())
    }

    fn missing(&self) -> Option<String> {
        let unread = self.unread.iter().chain(self.remote.iter().flat_map(|remote| &remote.unread));
        let each: Vec<_> = unread.map(|(source, why)| format!("{source} did not answer ({why})")).collect();
        (!each.is_empty()).then(|| format!("this is incomplete: {}", each.join("; ")))
    }
}
