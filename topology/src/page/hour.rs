//! The charts of the last hour, for the cluster or for one tenant.

use cellgate_model::status::bytes_in_words;
use maud::{Markup, html};

use super::{
    chart::{Chart, Series, Shape, Unit},
    history::{Counts, Figure, Hour},
    parts::{latency, number, percent},
};

pub const MEDIAN: f64 = 0.5;
pub const TAIL: f64 = 0.95;

const fn counts(series: &'static [Series]) -> Chart<'static> {
    Chart { shape: Shape::Bars, unit: Unit::Count, series }
}

pub const CALLS: Chart =
    counts(&[Series { label: "calls a minute", class: "calls", value: |minute| Some(minute.of(Figure::Calls)) }]);
const LOOKUPS: Chart = counts(&[
    Series { label: "hits a minute", class: "hits", value: |minute| Some(minute.of(Figure::Hits)) },
    Series { label: "misses", class: "misses", value: |minute| Some(minute.of(Figure::Misses)) },
]);
const EVICTIONS: Chart =
    counts(&[Series { label: "entries a minute", class: "calls", value: |minute| Some(minute.of(Figure::Evictions)) }]);
const REFUSALS: Chart =
    counts(&[Series { label: "calls a minute", class: "refusals", value: |minute| Some(minute.of(Figure::Refusals)) }]);
const LATENCY: Chart = Chart {
    shape: Shape::Lines,
    unit: Unit::Micros,
    series: &[
        Series { label: "median", class: "calls", value: |minute| micros(minute, MEDIAN) },
        Series { label: "95th percentile", class: "second", value: |minute| micros(minute, TAIL) },
    ],
};
const THROUGHPUT: Chart = Chart {
    shape: Shape::Bars,
    unit: Unit::BytesPerSecond,
    series: &[
        Series { label: "read", class: "calls", value: |minute| per_second(minute, Figure::ReadBytes) },
        Series { label: "written", class: "second", value: |minute| per_second(minute, Figure::WrittenBytes) },
    ],
};

fn micros(minute: &Counts, share: f64) -> Option<u64> {
    minute.latencies.quantile(share)?.as_micros().try_into().ok()
}

fn per_second(minute: &Counts, figure: Figure) -> Option<u64> {
    Some(minute.of(figure).div_ceil(60))
}

pub fn section(hour: &Hour) -> Markup {
    let total = hour.total();
    let count = |figure| html! { b { (number(total.of(figure))) } };
    let bytes = |figure| bytes_in_words(total.of(figure));
    let quantile = |share| latency(total.latencies.quantile(share));
    let tiles = [
        ("Calls", count(Figure::Calls), CALLS),
        ("Look-ups that hit", html! { b { (percent(total.hit_rate())) } }, LOOKUPS),
        ("Latency of small calls", html! { b { (quantile(MEDIAN)) } " median, " (quantile(TAIL)) " p95" }, LATENCY),
        (
            "Throughput",
            html! { b { (bytes(Figure::ReadBytes)) } " read, " (bytes(Figure::WrittenBytes)) " written" },
            THROUGHPUT,
        ),
        ("Evictions", count(Figure::Evictions), EVICTIONS),
        ("Refusals", count(Figure::Refusals), REFUSALS),
    ];
    html! {
        section #hour {
            h2 { "The last hour" }
            div.tiles {
                @for (label, value, chart) in tiles {
                    figure { figcaption { (label) " " div { (value) } } (chart.full(hour, label)) }
                }
            }
        }
    }
}
