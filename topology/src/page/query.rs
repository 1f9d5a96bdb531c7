//! What a URL asks the page for. All of it is in the query, so that links also work behind a proxy that adds a prefix.

use cellgate_model::CellId;

/// Of the text that is searched for.
const MAX_SEARCH_CHARS: usize = 100;

/// What the tenants can be sorted by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Column {
    Name,
    Cell,
    #[default]
    Calls,
    HitRate,
    Latency,
    Moved,
    Usage,
    Evictions,
    Refusals,
}

impl Column {
    pub const ALL: [Self; 9] = [
        Self::Name,
        Self::Cell,
        Self::Calls,
        Self::HitRate,
        Self::Latency,
        Self::Moved,
        Self::Usage,
        Self::Evictions,
        Self::Refusals,
    ];

    /// Its name in a URL, and its heading.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Name => ("name", "Tenant"),
            Self::Cell => ("cell", "Cell"),
            Self::Calls => ("calls", "Calls"),
            Self::HitRate => ("hits", "Hit rate"),
            Self::Latency => ("latency", "Latency"),
            Self::Moved => ("throughput", "Transferred"),
            Self::Usage => ("usage", "Usage"),
            Self::Evictions => ("evictions", "Evictions"),
            Self::Refusals => ("refusals", "Refusals"),
        }
    }
}

/// Which tenants to list, and in what order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    pub search: String,
    pub cell: Option<CellId>,
    pub sort: Column,
    pub is_reversed: bool,
    /// The first is 0.
    pub page: usize,
}

impl Listing {
    /// Names and cells begin with the lowest, and figures with the highest.
    pub fn is_ascending(&self) -> bool {
        matches!(self.sort, Column::Name | Column::Cell) != self.is_reversed
    }

    /// What a click on a column's heading asks for.
    pub fn sorted_by(&self, sort: Column) -> Self {
        Self { sort, is_reversed: sort == self.sort && !self.is_reversed, page: 0, ..self.clone() }
    }

    pub fn link(&self) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        if !self.search.is_empty() {
            query.append_pair("q", &self.search);
        }
        query.extend_pairs(self.cell.map(|cell| ("cell", cell.to_string())));
        query.append_pair("sort", self.sort.names().0);
        query.extend_pairs(self.is_reversed.then_some(("reverse", "1")));
        query.extend_pairs((self.page > 0).then(|| ("page", (self.page + 1).to_string())));
        format!("?{}", query.finish())
    }
}

pub fn tenant_link(name: &str) -> String {
    format!("?{}", form_urlencoded::Serializer::new(String::new()).append_pair("tenant", name).finish())
}

/// One of the views.
#[derive(Debug, PartialEq, Eq)]
pub enum Query {
    Overview,
    Tenants(Listing),
    Tenant(String),
}

impl Query {
    /// What it does not understand is left out, as a browser's user expects.
    pub fn parse(query: &str) -> Self {
        let value = |key: &str| form_urlencoded::parse(query.as_bytes()).find(|pair| pair.0 == key).map(|pair| pair.1);
        if let Some(name) = value("tenant") {
            return Self::Tenant(name.into());
        }
        if ["q", "cell", "sort", "page"].iter().all(|key| value(key).is_none()) {
            return Self::Overview;
        }
        let sort = value("sort").unwrap_or_default();
        Self::Tenants(Listing {
            search: value("q").unwrap_or_default().trim().chars().take(MAX_SEARCH_CHARS).collect(),
            cell: value("cell").and_then(|cell| cell.parse().ok()),
            sort: Column::ALL.into_iter().find(|column| column.names().0 == sort).unwrap_or_default(),
            is_reversed: value("reverse").is_some(),
            page: value("page").and_then(|page| page.parse::<usize>().ok()).unwrap_or(0).saturating_sub(1),
        })
    }
}

#[cfg(test)]
#[test]
fn a_link_asks_for_what_it_was_made_of_and_nonsense_for_the_defaults() {
    for sort in Column::ALL {
        let listing = Listing { search: "a&b=\"c".into(), cell: CellId::new(2), sort, is_reversed: true, page: 3 };
        assert_eq!(Query::parse(&listing.link()[1..]), Query::Tenants(listing));
    }
    assert_eq!(Query::parse("sort=%ff&page=-1&cell=0"), Query::Tenants(Listing::default()));
    assert_eq!(Query::parse("utm=1"), Query::Overview);
    assert_eq!(Query::parse(&tenant_link("spoke-a")[1..]), Query::Tenant("spoke-a".into()));
}
