//! Charts of an hour, made of inline SVG and CSS. The axes are HTML, so that their text keeps its size on any screen.

use std::time::Duration;

use cellgate_model::status::bytes_in_words;
use maud::{Markup, html};

use super::{
    history::{Counts, Hour, MINUTES},
    parts::{NONE, latency, number},
};

const HEIGHT: f64 = 100.0;

/// What a chart's values count.
#[derive(Clone, Copy, Debug)]
pub enum Unit {
    Count,
    BytesPerSecond,
    Micros,
}

impl Unit {
    /// The lowest round value that reaches `peak`, and whose half is round too.
    fn top(self, peak: u64) -> u64 {
        let decimal = (0..18).flat_map(|power| [2, 4, 6, 10].map(|step| step * 10u64.pow(power)));
        let top = match self {
            Self::BytesPerSecond => peak.max(2).checked_next_power_of_two(),
            Self::Count | Self::Micros => decimal.into_iter().find(|top| *top >= peak),
        };
        top.unwrap_or(u64::MAX)
    }

    fn words(self, value: u64) -> String {
        match self {
            _ if value == 0 => "0".into(),
            Self::Count => number(value),
            Self::BytesPerSecond => format!("{}/s", bytes_in_words(value).replace(".0 ", " ")),
            Self::Micros => latency(Some(Duration::from_micros(value))).replace(".0 ", " "),
        }
    }
}

/// How a chart draws its series.
#[derive(Clone, Copy)]
pub enum Shape {
    /// Stacked from the bottom up.
    Bars,
    Lines,
}

/// One figure through the hour.
pub struct Series {
    pub label: &'static str,
    /// Its CSS class, which gives it its colour.
    pub class: &'static str,
    /// `None` for a minute that has no such figure.
    pub value: fn(&Counts) -> Option<u64>,
}

/// What to draw of an hour.
pub struct Chart<'a> {
    pub shape: Shape,
    pub unit: Unit,
    pub series: &'a [Series],
}

type Levels = [Option<u64>; MINUTES];

impl Chart<'_> {
    /// With axes and a legend. Pointing at a minute shows its values.
    pub fn full(&self, hour: &Hour, label: &str) -> Markup {
        let levels = self.levels(hour);
        let top = self.unit.top(peak(&levels));
        html! {
            div.chart {
                div.y-axis { @for value in [top, top / 2, 0] { span { (self.unit.words(value)) } } }
                (frame(label, html! {
                    path.grid d={ "M0 0H" (MINUTES) "M0 " (HEIGHT / 2.0) "H" (MINUTES) } {}
                    (self.paths(&levels, top))
                    (self.hints(hour))
                }))
                div.x-axis { span { "1 h ago" } span { "30 min" } span { "now" } }
            }
            p.legend { @for series in self.series { span class=(series.class) { (series.label) } } }
        }
    }

    /// For a row of a table.
    pub fn small(&self, hour: &Hour, label: &str) -> Markup {
        let levels = self.levels(hour);
        frame(label, self.paths(&levels, peak(&levels)))
    }

    /// How high each series reaches in each minute.
    fn levels(&self, hour: &Hour) -> Vec<Levels> {
        let mut all: Vec<Levels> = Vec::new();
        for series in self.series {
            let mut levels = hour.0.each_ref().map(series.value);
            if let (Shape::Bars, Some(below)) = (self.shape, all.last()) {
                for (level, below) in levels.iter_mut().zip(below) {
                    *level = Some(level.unwrap_or(0).saturating_add(below.unwrap_or(0)));
                }
            }
            all.push(levels);
        }
        all
    }

    fn paths(&self, levels: &[Levels], top: u64) -> Markup {
        html! {
            // The tallest first, so that the others cover its foot.
            @for (series, levels) in self.series.iter().zip(levels).rev() {
                @match self.shape {
                    Shape::Bars => { path class=(series.class) d=(bars(levels, top)) {} }
                    Shape::Lines => { path class={ "line " (series.class) } d=(line(levels, top)) {} }
                }
            }
        }
    }

    fn hints(&self, hour: &Hour) -> Markup {
        let busy_minutes = hour.0.iter().enumerate().filter(|(_, counts)| **counts != Counts::default());
        html! {
            @for (minute, counts) in busy_minutes {
                rect x=(minute) width="1" height=(HEIGHT) { title {
                    @if minute + 1 == MINUTES { "This minute so far" } @else { (MINUTES - 1 - minute) " min ago" }
                    @for series in self.series {
                        "\n" (series.label) ": " ((series.value)(counts).map_or(NONE.into(), |value| self.unit.words(value)))
                    }
                } }
            }
        }
    }
}

fn frame(label: &str, drawing: Markup) -> Markup {
    html! {
        svg viewBox={ "0 0 " (MINUTES) " " (HEIGHT) } preserveAspectRatio="none" role="img"
            aria-label={ (label) " in each minute of the last hour" } { (drawing) }
    }
}

fn peak(levels: &[Levels]) -> u64 {
    levels.iter().flatten().flatten().copied().max().unwrap_or(0)
}

/// Rounded up, so that the smallest figure still shows.
fn height(level: u64, top: u64) -> f64 {
    (HEIGHT * level as f64 / top.max(1) as f64).ceil()
}

fn bars(levels: &Levels, top: u64) -> String {
    let bar = |(minute, level): (usize, &Option<u64>)| {
        let level = level.filter(|level| *level > 0)?;
        Some(format!("M{minute}.5 {HEIGHT}v-{}", height(level, top)))
    };
    levels.iter().enumerate().filter_map(bar).collect()
}

/// It breaks where a minute has no figure, and a minute between two such is a dash.
fn line(levels: &Levels, top: u64) -> String {
    let point = |(minute, level): (usize, &Option<u64>)| {
        let y = HEIGHT - height((*level)?, top);
        let goes_on = minute > 0 && levels[minute - 1].is_some();
        Some(if goes_on { format!("L{minute}.5 {y}") } else { format!("M{minute} {y}h.5") })
    };
    levels.iter().enumerate().filter_map(point).collect()
}

#[cfg(test)]
#[test]
fn an_axis_ends_on_a_round_value_at_or_above_the_peak() {
    for (unit, peak, expected) in [
        (Unit::Count, 0, "2"),
        (Unit::Count, 200, "200"),
        (Unit::Count, 6001, "10,000"),
        (Unit::Micros, 3100, "4 ms"),
        (Unit::BytesPerSecond, 3 << 20, "4 MiB/s"),
        (Unit::Count, u64::MAX, "18,446,744,073,709,551,615"),
    ] {
        assert_eq!(unit.words(unit.top(peak)), expected, "{unit:?} {peak}");
    }
}
