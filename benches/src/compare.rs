//! Timed runs of several contenders in turn, so that a change in the machine's mood hits all alike.

use std::{fmt, time::Duration};

use cellgate_load::{Client, Pace, Prepared, Report, drive};

use crate::{
    Bench,
    process::{Meter, settled_cpu, total_cpu},
    report::number,
};

pub const CONNECTIONS: usize = 4;

/// A server under comparison, with clients that are connected to it.
pub struct Contender {
    pub name: String,
    /// They take the calls in turn.
    pub clients: Vec<Client>,
    /// The processes whose CPU time counts.
    pub meters: Vec<Meter>,
}

/// One timed run.
pub struct Trial {
    pub report: Report,
    pub cpu_micros: f64,
}

impl Trial {
    fn is_sound(&self) -> bool {
        self.report.errors == 0 && self.report.calls > 0
    }
}

impl Contender {
    pub async fn trial(&self, prepared: &Prepared, pace: Pace) -> anyhow::Result<Trial> {
        // A proxy that loses the end of an answer would otherwise hold up the run for a minute.
        let (pace, before) = (Pace { timeout: Duration::from_secs(5), ..pace }, total_cpu(&self.meters)?);
        let call = async |number| prepared.call(&self.clients[number as usize % self.clients.len()], number).await;
        let report = drive(pace, call).await;
        let cpu_micros =
            settled_cpu(&self.meters).await?.saturating_sub(before).as_secs_f64() * 1e6 / report.calls as f64;
        if let Some(error) = &report.first_error {
            eprintln!("{}: {} of {} calls failed: {error}", self.name, report.errors, report.errors + report.calls);
        }
        Ok(Trial { report, cpu_micros })
    }
}

/// One contender's trials.
#[derive(Default)]
pub struct Rounds(Vec<Trial>);

impl Rounds {
    /// A round with an error is failed, not fast: it is left out, and the figure says so.
    pub fn figure(&self, of: impl Fn(&Trial) -> f64) -> Figure {
        let is_sound = |trial: &&Trial| trial.is_sound();
        let failed = self.0.len() - self.0.iter().filter(is_sound).count();
        Figure { failed, ..Figure::of(self.0.iter().filter(is_sound).map(of)) }
    }

    /// Divides round by round, so that a drift in the machine's speed cancels out.
    pub fn ratio_to(&self, other: &Self, of: impl Fn(&Trial) -> f64) -> Figure {
        let sound_pairs = self.0.iter().zip(&other.0).filter(|(ours, theirs)| ours.is_sound() && theirs.is_sound());
        Figure::of(sound_pairs.map(|(ours, theirs)| of(ours) / of(theirs)))
    }

    pub fn cpu(&self) -> Figure {
        self.figure(|trial| trial.cpu_micros)
    }

    pub fn rate(&self) -> Figure {
        self.figure(|trial| trial.report.calls_per_second)
    }
}

/// After a short run to warm up, each round begins with the next contender.
pub async fn interleave<'a>(
    bench: &Bench,
    contenders: impl IntoIterator<Item = &'a Contender>,
    prepared: &Prepared,
    pace: Pace,
) -> anyhow::Result<Vec<Rounds>> {
    let mut all: Vec<_> = contenders.into_iter().map(|contender| (contender, Rounds::default())).collect();
    for (contender, _) in &all {
        contender.trial(prepared, Pace { duration: pace.duration / 8, ..pace }).await?;
    }
    let count = all.len();
    for round in 0..usize::from(bench.args.rounds) {
        for turn in 0..count {
            let (contender, rounds) = &mut all[(round + turn) % count];
            rounds.0.push(contender.trial(prepared, pace).await?);
        }
    }
    Ok(all.into_iter().map(|(_, rounds)| rounds).collect())
}

/// The median of some rounds, and half their range as a share of it. Not a number if there were none.
#[derive(Clone, Copy)]
pub struct Figure {
    pub median: f64,
    spread: f64,
    failed: usize,
}

impl Figure {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let Some(last) = values.len().checked_sub(1) else { return Self { median: f64::NAN, spread: 0.0, failed: 0 } };
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { median, spread: (values[last] - values[0]) / 2.0 / median.abs(), failed: 0 }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.median.is_nan() {
            return out.write_str("failed");
        }
        write!(out, "{} ±{:.0}%", number(self.median), self.spread * 100.0)?;
        if self.failed > 0 { write!(out, " ({} failed)", self.failed) } else { Ok(()) }
    }
}

/// The lowest median among those that did not fail.
pub fn lowest(figures: &[Figure]) -> f64 {
    figures.iter().fold(f64::NAN, |least, figure| least.min(figure.median))
}

pub fn highest(figures: &[Figure]) -> f64 {
    figures.iter().fold(f64::NAN, |most, figure| most.max(figure.median))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_a_median_with_its_spread_and_a_failed_one_is_never_the_best() {
        let figures = [Figure::of([30.0, 10.0, 20.0]), Figure::of([]), Figure::of([3000.0, 1000.0])];
        assert_eq!(figures.map(|figure| figure.to_string()), ["20.0 ±50%", "failed", "2,000 ±50%"]);
        assert_eq!((lowest(&figures), highest(&figures)), (20.0, 2000.0));
    }
}
