//! A scenario's results, as Markdown.

use std::{fmt::Display, fs, path::Path};

use anyhow::Context;

#[derive(Default)]
pub struct Section {
    pub text: String,
    /// SVG
    pub chart: Option<String>,
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        ..999.5 => format!("{value:.0}"),
        size if size.is_finite() => {
            let whole = value.round() as i64;
            let head = if size < 999_999.5 { (whole / 1000).to_string() } else { number((whole / 1000) as f64) };
            format!("{head},{:03}", whole.abs() % 1000)
        }
        _ => "failed".into(),
    }
}

/// A figure, in bold and marked if it misses its target.
pub fn judged(figure: impl Display, is_met: bool) -> String {
    if is_met { figure.to_string() } else { format!("**{figure}, missed**") }
}

pub fn at_most(value: f64, limit: f64) -> String {
    judged(number(value), value <= limit)
}

pub fn at_least(value: f64, limit: f64) -> String {
    judged(number(value), value >= limit)
}

fn line(cells: impl IntoIterator<Item = impl Display>) -> String {
    cells.into_iter().map(|cell| format!("| {cell} ")).collect::<String>() + "|\n"
}

impl Section {
    pub fn table(&mut self, header: &[impl Display], rows: impl IntoIterator<Item = Vec<String>>) {
        self.text += &(line(header) + "|---" + &"|--:".repeat(header.len() - 1) + "|\n");
        self.text.extend(rows.into_iter().map(line));
        self.text.push('\n');
    }

    fn save_chart(&self, folder: &Path, name: &str) -> std::io::Result<()> {
        self.chart.iter().try_for_each(|chart| fs::write(folder.join(format!("performance-{name}.svg")), chart))
    }

    pub fn save(&self, folder: &Path, name: &str) -> anyhow::Result<()> {
        fs::write(folder.join(format!("{name}.md")), &self.text)?;
        Ok(self.save_chart(folder, name)?)
    }

    /// Replaces what stands between `<!-- name -->` and `<!-- end -->` in the page.
    pub fn publish(&self, docs: &Path, name: &str) -> anyhow::Result<()> {
        let (path, mark, end) = (docs.join("performance.md"), format!("<!-- {name} -->\n"), "<!-- end -->");
        let page = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let parts = page.split_once(&mark).and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
        let (before, after) = parts.with_context(|| format!("{} has no place for {name}", path.display()))?;
        fs::write(&path, format!("{before}{mark}\n{}{end}{after}", self.text))?;
        Ok(self.save_chart(docs, name)?)
    }
}
