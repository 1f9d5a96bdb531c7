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
use cellgate_load::{Content, Flood, Strain, Workload};
use clap::{Parser, ValueEnum, builder::PossibleValuesParser, value_parser};

use self::scenarios::Scenario;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures cellgate beside its peers on loopback, and prints Markdown tables.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run", args_override_self = true)]
struct Args {
    /// Default: all, with baseline only if --baseline is given
    scenarios: Vec<Scenario>,
    /// How often each comparison is repeated
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of one timed run
    #[arg(long, default_value_t = 800, value_parser = value_parser!(u64).range(50..=60_000))]
    millis: u64,
    /// In the router, cache and baseline scenarios, run only these
    #[arg(long, value_delimiter = ',', conflicts_with = "publish")]
    workload: Vec<Workload>,
    /// In the fairness and baseline scenarios, run only these
    #[arg(long, value_delimiter = ',', conflicts_with = "publish")]
    #[arg(value_parser = PossibleValuesParser::new(Flood::ALL.map(|flood| flood.name)))]
    flood: Vec<String>,
    /// In the neighbours scenario, run only these
    #[arg(long, value_delimiter = ',', conflicts_with = "publish")]
    #[arg(value_parser = PossibleValuesParser::new(Strain::ALL.map(Strain::name)))]
    strain: Vec<String>,
    /// The binary of another build, for the baseline scenario
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// One more cache to compare: a shell command that serves the instance $INSTANCE on 127.0.0.1:$PORT, with its
    /// data in $DIR, as one process
    #[arg(long, value_name = "NAME=COMMAND")]
    peer: Vec<peers::Named>,
    /// Also write the tables into docs/performance.md, and the charts beside it
    #[arg(long)]
    publish: bool,
    /// The binary to measure [default: this checkout's]
    #[arg(long, value_name = "FILE")]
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

    fn floods(&self) -> Vec<Flood> {
        Flood::ALL.into_iter().filter(|flood| is_chosen(&self.args.flood, flood.name)).collect()
    }

    fn strains(&self) -> Vec<Strain> {
        Strain::ALL.into_iter().filter(|strain| is_chosen(&self.args.strain, strain.name())).collect()
    }

    fn scenarios(&self) -> Vec<Scenario> {
        if !self.args.scenarios.is_empty() {
            return self.args.scenarios.clone();
        }
        let can_run = |scenario: &Scenario| *scenario != Scenario::Baseline || self.args.baseline.is_some();
        Scenario::value_variants().iter().copied().filter(can_run).collect()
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
        // A comparison of two builds says nothing about the product as it stands.
        if self.args.publish && scenario != Scenario::Baseline {
            section.publish("docs".as_ref(), name)?;
        }
        Ok(())
    }
}

/// Choosing none is choosing all.
fn is_chosen(chosen: &[String], name: &str) -> bool {
    chosen.is_empty() || chosen.iter().any(|one| one == name)
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    cellgate_net::server::raise_file_limit();
    fs::create_dir_all(&args.work_dir)?;
    let _lock = cellgate_net::files::lock_dir(&args.work_dir, "benchmark")?;
    let scratch = fs::canonicalize(&args.work_dir)?.join("scratch");
    let bench = Bench { args, content: Content::new()?.into(), scratch };
    for scenario in bench.scenarios() {
        let (name, began) = (format!("{scenario:?}").to_lowercase(), Instant::now());
        // A runtime for each, so that no task outlives its scenario.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
        let outcome = runtime.block_on(bench.run(scenario, &name));
        eprintln!("{name} took {:.0?}", began.elapsed());
        outcome.with_context(|| format!("{name} failed, with logs in {}", bench.scratch.display()))?;
    }
    Ok(())
}
