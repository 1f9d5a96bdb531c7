//! Any bytes are either a config.toml that keeps its own rules, or are refused with an explanation.
#![no_main]

use cellgate_config::Config;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    match Config::parse("config.toml".as_ref(), data) {
        Err(problems) => assert!(problems.to_string().contains("config.toml")),
        Ok(config) => {
            assert!(!config.cells.is_empty() && config.cells.iter().all(|(id, cell)| *id == cell.id));
            assert!(config.tenants.iter().all(|tenant| !tenant.name.is_system()));
            let mut ranges: Vec<_> = config.cells.values().flat_map(|cell| &cell.ranges).collect();
            ranges.sort_by_key(|range| range.minval);
            assert!(ranges.windows(2).all(|pair| pair[0].maxval < pair[1].minval));
        }
    }
});
