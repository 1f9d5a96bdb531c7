//! The tables of cells and routers.

use cellgate_model::{
    CellId,
    status::{CellStatus, RouterStatus, bytes_in_words},
};
use maud::{Markup, html};

use super::{
    parts::{NONE, table, text, usage},
    query::Listing,
};

pub fn cells(cells: &[CellStatus]) -> Markup {
    let rows = cells.iter().map(|cell| {
        let its_tenants = Listing { cell: CellId::new(cell.id), ..Listing::default() };
        [
            html! { "Cell " (cell.id) @if cell.external { " " span.tag { "external" } } " " span.quiet { (cell.address) } },
            html! { span.health.good[cell.healthy].bad[!cell.healthy && !cell.orphaned] { (cell.health) } },
            text(&cell.region),
            html! { a href=(its_tenants.link()) { (cell.tenants) } },
            if cell.has_reported() { usage(cell.stored_bytes, Some(cell.capacity_bytes)) } else { text(NONE) },
            if cell.has_reported() { text(&bytes_in_words(cell.disk_free_bytes)) } else { text(NONE) },
            text(&cell.version),
        ]
    });
    let headings = ["Cell", "Health", "Region", "Tenants", "Stored", "Disk free", "Version"];
    html! { section #cells { h2 { "Cells" } (table(headings, rows, "No cell.")) } }
}

pub fn routers(routers: &[RouterStatus]) -> Markup {
    let rows = routers.iter().map(|router| {
        [
            html! { (router.listen) @if !router.current { " " span.tag { "behind" } } },
            text(&router.region),
            html! { (format!("{:.1}×", router.queue_skew.max(1.0))) },
            text(&router.version),
        ]
    });
    let headings = ["Router", "Region", "Queue skew", "Version"];
    html! { section #routers { h2 { "Routers" } (table(headings, rows, "No router is reporting.")) } }
}
