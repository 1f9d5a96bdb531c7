//! Small bar charts side by side, one for each workload, each on a scale of its own.

use crate::{
    compare::{Figure, highest},
    report::number,
};

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 290;
const LABEL_WIDTH: usize = 112;
const BAR_WIDTH: f64 = 115.0;
const LINE: usize = 19;
const MARGIN: usize = 14;

/// Each panel has a title, and a figure for each of `names`.
pub fn draw(title: &str, names: &[&str], panels: &[(&str, Vec<Figure>)]) -> String {
    let panel_height = (names.len() + 2) * LINE;
    let (width, height) = (COLUMNS * PANEL_WIDTH + MARGIN, panels.len().div_ceil(COLUMNS) * panel_height + 2 * LINE);
    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12" fill="#1f2328">"##
        ),
        format!(r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#),
        format!(r#"<text x="{MARGIN}" y="24" font-size="15" font-weight="bold">{title}</text>"#),
    ];
    for (place, (workload, figures)) in panels.iter().enumerate() {
        let (left, top) = (MARGIN + place % COLUMNS * PANEL_WIDTH, 3 * LINE + place / COLUMNS * panel_height);
        lines.push(format!(r#"<text x="{left}" y="{top}" font-weight="bold">{workload}</text>"#));
        for (row, (name, figure)) in names.iter().zip(figures).enumerate() {
            let (x, y) = (left + LABEL_WIDTH, top + (row + 1) * LINE);
            let length = (figure.median / highest(figures) * BAR_WIDTH).round() as usize;
            let colour = if name.starts_with("cellgate") { "#0969da" } else { "#9aa4af" };
            lines.push(format!(r#"<text x="{left}" y="{y}">{name}</text>"#));
            lines.push(format!(r#"<rect x="{x}" y="{}" width="{length}" height="14" fill="{colour}"/>"#, y - 11));
            lines.push(format!(r#"<text x="{}" y="{y}">{}</text>"#, x + length + 4, number(figure.median)));
        }
    }
    lines.join("\n") + "\n</svg>\n"
}
