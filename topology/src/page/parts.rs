//! Tables and figures in words, which every part of the page uses.

use std::time::Duration;

use cellgate_model::status::bytes_in_words;
use maud::{Markup, html};

/// What stands for a figure that there is none of.
pub const NONE: &str = "–";

/// One column's heading.
pub struct Heading<'a> {
    pub label: &'a str,
    /// Where a click on it leads.
    pub link: Option<String>,
    /// `ascending` or `descending`, if the rows are in this column's order.
    pub order: Option<&'static str>,
}

impl<'a> From<&'a str> for Heading<'a> {
    fn from(label: &'a str) -> Self {
        Self { label, link: None, order: None }
    }
}

/// Each cell repeats its heading, which a narrow screen shows in place of the heading row.
pub fn table<'a, const N: usize>(
    headings: [impl Into<Heading<'a>>; N],
    rows: impl ExactSizeIterator<Item = [Markup; N]>,
    empty: &str,
) -> Markup {
    let headings: [Heading; N] = headings.map(Into::into);
    html! {
        @if rows.len() == 0 { p.quiet { (empty) } } @else {
            table {
                thead { tr {
                    @for Heading { label, link, order } in &headings {
                        th scope="col" aria-sort=[*order] {
                            @if let Some(link) = link { a href=(link) { (label) } } @else { (label) }
                        }
                    }
                } }
                tbody {
                    @for row in rows {
                        tr { @for (heading, value) in headings.iter().zip(row) { td data-label=(heading.label) { (value) } } }
                    }
                }
            }
        }
    }
}

pub fn left_out(count: usize, most: usize) -> Markup {
    html! { @if count > most { p.quiet { "And " (count - most) " more: see " code { "cellgate status" } "." } } }
}

pub fn usage(used: u64, limit: Option<u64>) -> Markup {
    html! {
        (bytes_in_words(used))
        @if let Some(limit) = limit {
            span.quiet { " of " (bytes_in_words(limit)) }
            @let percent = (100.0 * used as f64 / limit.max(1) as f64).min(100.0);
            span.gauge { span style=(format!("width:{percent:.0}%")) {} }
        }
    }
}

pub fn text(text: &str) -> Markup {
    html! { @if text.is_empty() { (NONE) } @else { (text) } }
}

pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or(NONE.into(), |ratio| format!("{:.0}%", 100.0 * ratio))
}

/// `1,234,567`
pub fn number(value: u64) -> String {
    if value < 1000 { value.to_string() } else { format!("{},{:03}", number(value / 1000), value % 1000) }
}

/// `250 µs`, `1.5 ms` or `40 ms`
pub fn latency(span: Option<Duration>) -> String {
    let Some(span) = span else { return NONE.into() };
    match span.as_micros() {
        micros @ ..1000 => format!("{micros} µs"),
        micros @ ..10_000 => format!("{:.1} ms", micros as f64 / 1000.0),
        ..1_000_000 => format!("{} ms", span.as_millis()),
        _ => format!("{:.1} s", span.as_secs_f64()),
    }
}
