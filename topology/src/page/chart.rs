//! Small drawings, made of inline SVG and CSS.

use maud::{Markup, html};

use super::history::{Figure, Hour, MINUTES};

const HEIGHT: f64 = 100.0;

/// A bar for each minute, with the figures stacked from the bottom up. Each comes with its CSS class.
pub fn bars(hour: &Hour, figures: &[(Figure, &str)], label: &str) -> Markup {
    let mut tops = [0; MINUTES];
    let mut layers = Vec::new();
    for (figure, class) in figures {
        tops.iter_mut().zip(hour.of(*figure)).for_each(|(top, count)| *top += count);
        layers.push((tops, class));
    }
    let peak = tops.into_iter().max().unwrap_or(0);
    let path = |tops: &[u64; MINUTES]| -> String {
        let bar = |(minute, top): (usize, &u64)| {
            format!("M{minute}.5 {HEIGHT}v-{:.0}", (HEIGHT * *top as f64 / peak as f64).ceil())
        };
        tops.iter().enumerate().filter(|(_, top)| **top > 0).map(bar).collect()
    };
    html! {
        svg viewBox={ "0 0 " (MINUTES) " " (HEIGHT) } preserveAspectRatio="none" role="img" {
            title { (label) " in each minute of the last hour: at most " (peak) }
            // The tallest first, so that the others cover its foot.
            @for (tops, class) in layers.iter().rev() { path class=(class) d=(path(tops)) {} }
        }
    }
}

/// How much of a whole is taken.
pub fn gauge(part: u64, whole: u64) -> Markup {
    let percent = (100.0 * part as f64 / whole.max(1) as f64).min(100.0);
    html! { span.gauge { span style=(format!("width:{percent:.0}%")) {} } }
}
