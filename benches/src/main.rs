//! The comparisons behind docs/performance.md. `benches/run` installs the peers, builds this and starts it.

mod backend;
mod chart;
mod cluster;
mod compare;
mod peers;
mod process;
mod report;
mod scenarios;
mod stand_ins;

use std::{
    fs,
    path::PathBuf,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Context;
use cellgate_load::{Content, Workload};
use clap::{Parser, ValueEnum, value_parser};

use self::scenarios::Scenario;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures cellgate beside its peers on loopback, and prints Markdown tables.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run")]
struct Args {
    /// Default: all
    scenarios: Vec<Scenario>,
    /// How often each comparison is repeated
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of one timed run
    #[arg(long, default_value_t = 800, value_parser = value_parser!(u64).range(50..=60_000))]
    millis: u64,
    /// In the router and cache scenarios, run only these
    #[arg(long, value_delimiter = ',', conflicts_with = "publish")]
    workload: Vec<Workload>,
    /// One more cache to compare: a shell command that serves the instance $INSTANCE on 127.0.0.1:$PORT, with its
    /// data in $DIR, as one process
    #[arg(long, value_name = "NAME=COMMAND")]
    peer: Vec<peers::Named>,
    /// Also write the tables into docs/performance.md, and the charts beside it
    #[arg(long)]
    publish: bool,
    #[arg(long, hide = true)]
    cellgate: PathBuf,
    #[arg(long, hide = true)]
    work_dir: PathBuf,
}

/// What every scenario has.
struct Bench {
    args: Args,
    content: Rc<Content>,
    /// Emptied before each scenario.
    scratch: PathBuf,
}

impl Bench {
    fn trial(&self) -> Duration {
        Duration::from_millis(self.args.millis)
    }

    fn wants(&self, workload: Workload) -> bool {
        self.args.workload.is_empty() || self.args.workload.contains(&workload)
    }

    fn folder(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.scratch.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot make {}", path.display()))?;
        Ok(path)
    }

    async fn run(&self, scenario: Scenario, name: &str) -> anyhow::Result<()> {
        let _ = fs::remove_dir_all(&self.scratch);
        let section = scenario.run(self).await?;
        fs::remove_dir_all(&self.scratch)?;
        println!("## {name}\n\n{}", section.text);
        section.save(&self.args.work_dir, name)?;
        if self.args.publish { section.publish("docs".as_ref(), name) } else { Ok(()) }
    }
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    cellgate_net::server::raise_file_limit();
    fs::create_dir_all(&args.work_dir)?;
    let _lock = cellgate_net::files::lock_dir(&args.work_dir, "benchmark")?;
    let scratch = fs::canonicalize(&args.work_dir)?.join("scratch");
    let bench = Bench { args, content: Content::new()?.into(), scratch };
    let chosen = if bench.args.scenarios.is_empty() { Scenario::value_variants() } else { &bench.args.scenarios };
    for scenario in chosen {
        let (name, began) = (format!("{scenario:?}").to_lowercase(), Instant::now());
        // A runtime for each, so that no task outlives its scenario.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
        let outcome = runtime.block_on(bench.run(*scenario, &name));
        eprintln!("{name} took {:.0?}", began.elapsed());
        outcome.with_context(|| format!("{name} failed, with logs in {}", bench.scratch.display()))?;
    }
    Ok(())
}
