use std::{fs, path::Path};

use cellgate_model::{Timestamp, time::DAY};
use cellgate_proto::GIB;
use proptest::prelude::*;

use super::*;

const CELL: &str = "[[cells]]\nid = 1\naddress = \"a\"\n";

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(Path::new("c.toml"), text.as_bytes()).map_err(|problems| problems.to_string())
}

fn day(number: u64) -> Option<Timestamp> {
    Some(Timestamp::from_millis(number * DAY))
}

fn fault(after_cell: &str) -> String {
    parse(&format!("{CELL}{after_cell}")).unwrap_err()
}

#[test]
fn reports_every_fault_with_its_place_and_fix() {
    let text = "[[tenants]]\nname = \"Spoke-A\"\ncache_gb = 5\ncell = 7\neviction_policy = \"LRU\"\nttl_days = \"3\"\n";
    let lines: Vec<_> = fault(text).lines().map(String::from).collect();
    assert!(lines[0].starts_with("c.toml:5:8: name: \"Spoke-A\" is not a valid instance name"), "{}", lines[0]);
    assert_eq!(
        lines[1..],
        [
            "c.toml:6:1: unknown key \"cache_gb\" in [[tenants]]: did you mean \"cache_gib\"?",
            "c.toml:7:8: cell: there is no cell 7: choose from 1",
            "c.toml:8:19: eviction_policy: must be one of \"lru\", \"lfu\", \"fifo\": did you mean \"lru\"?",
            "c.toml:9:12: ttl_days: must be a number, without quotes",
        ]
    );
}

#[test]
fn a_wrong_address_is_reported_once_and_a_nameless_entry_is_still_checked() {
    let text = "[[cells]]\nid = 2\naddress = \"b:0\"\n[[tenants]]\nname = \"spoke-aa\"\ncell = 2\n";
    assert_eq!(fault(text), "c.toml:6:11: address: needs a port from 1 to 65535 after the colon");
    assert_eq!(fault("[[cells]]\naddress = \"b\"\nregion = 5\n").lines().count(), 2);
}

#[test]
fn refuses_what_would_do_harm_or_nothing() {
    let tenant = |keys: &str| format!("[[tenants]]\nname = \"spoke-aa\"\n{keys}\n");
    let external = "[[cells]]\nid = 9\naddress = \"grpc://b\"\nexternal = true\n";
    for (text, expected) in [
        (CELL.to_owned(), "cell 1 is defined twice, first on line 1"),
        (tenant("").repeat(2), "the name \"spoke-aa\" is taken on line 5"),
        (tenant("aliases = [\"system\"]"), "reserved"),
        (tenant("cache_gib = nan"), "must be above 0"),
        (tenant("cell = 1\nstandby = 1"), "another cell"),
        (tenant("standby_mode = \"sync\""), "needs the key standby"),
        (tenant("fetch_allow = [\"file:///etc\"]"), "https://"),
        ("region\u{a0}= \"eu\"".into(), "no-break space"),
        ("credential_file = \"x\"".into(), "needs external = true"),
        (
            "session_prefix = \"c1\"\n[[cells]]\nid = 2\naddress = \"b\"\nsession_prefix = \"c1:\"".into(),
            "has the same",
        ),
        (format!("{external}{}[[tenants]]\nname = \"spoke-bb\"\ncell = 9", tenant("cell = 9")), "isolates_instances"),
        ("[[issuers]]\nurl = \"https://i\"\naudience = \"a\"\nalgorithms = [\"HS256\"]".into(), "must be one of"),
        ("[tenants]\nname = \"spoke-aa\"".into(), "with double brackets"),
    ] {
        assert!(fault(&text).contains(expected), "{text}\n{}", fault(&text));
    }
    assert!(parse("").unwrap_err().contains("there is no cell"));
    let debugging = parse(&format!("env = \"production\"\ndebug_denials = true\n{CELL}"));
    assert!(debugging.unwrap_err().starts_with("c.toml:2:17: debug_denials"));
}

#[test]
fn ranges_count_both_ends_and_never_overlap() {
    let cells = parse(&format!("{CELL}minval = 1\nmaxval = 100_000_000_000")).unwrap().cells;
    assert_eq!(cells.values().next().unwrap().ranges.len(), 1);
    assert!(fault("minval = 2\nmaxval = 100000000000").contains("raise maxval to 100000000001"));
    assert!(parse(&format!("{CELL}minval = 1\nmaxval = 2\nskip_range_validation = true")).is_ok());
    assert!(fault("minval = 1\nmaxval = 144115188075855872").contains("57 bits"));
    let second = "[[cells]]\nid = 2\naddress = \"b\"\nminval = 200000000000\nmaxval = 400000000000";
    assert!(
        fault(&format!("minval = 1\nmaxval = 200000000000\n{second}")).contains("overlaps 1 to 200000000000 of cell 1")
    );
}

#[test]
fn an_address_without_a_port_gets_the_default() {
    for (text, expected) in [("Host", "host:7"), ("grpc://h:1/", "h:1"), ("[::1]", "[::1]:7"), ("::1", "[::1]:7")] {
        assert_eq!(parse_address(text, 7).unwrap().to_string(), expected);
    }
    for bad in ["http://h", "h:0", "h:99999", "u:p@h", "h/path", ":1"] {
        assert!(parse_address(bad, 7).is_err(), "{bad}");
    }
}

#[test]
fn reads_the_same_however_it_was_saved() {
    let text =
        format!("# café\n{CELL}[[tenants]]\nname = \"spoke-aa\"\ncache_gib = 0.5\nread_only_after = 1970-01-02\n");
    let expected = parse(&text).unwrap();
    assert_eq!((expected.tenants[0].budget_bytes, expected.tenants[0].read_only_after), (Some(GIB / 2), day(2)));
    let marked = format!("\u{feff}{text}");
    for bytes in [
        marked.clone().into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
    ] {
        assert_eq!(Config::parse(Path::new("c.toml"), &bytes).unwrap(), expected);
    }
}

#[test]
fn no_message_shows_a_password() {
    for text in ["[topology]\ndatabase = \"mysql://u:hunter2@h\"", "[topology]\ndatabase = postgres://u:hunter2@h"] {
        assert!(!fault(text).contains("hunter2"));
    }
}

#[test]
fn the_example_of_default_gives_30_days_and_then_7() {
    let template = template::for_init(Timestamp::from_secs(0));
    let (head, example) = template.split_once("# [[tenants]]").unwrap();
    let config = parse(&format!("{head}[[tenants]]{}", example.replace("\n# ", "\n"))).unwrap();
    assert_eq!((config.tenants[1].read_only_after, config.tenants[1].disabled_after), (day(31), day(38)));
}

#[test]
fn edits_keep_comments_and_line_endings_and_refuse_an_invalid_result() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config.toml");
    let before = format!("# top\n{CELL}\n# teams\n[[tenants]]\nname = \"spoke-aa\"\ncell = 1 # pinned\n# end\n");
    fs::write(&path, before.replace('\n', "\r\n")).unwrap();
    edit::edit(&path, |file| file.add_tenant("spoke-bb", vec![("cache_gib", 2.into())])).unwrap();
    let added = format!("{before}\n[[tenants]]\nname = \"spoke-bb\"\ncache_gib = 2\n").replace('\n', "\r\n");
    assert_eq!(fs::read_to_string(&path).unwrap(), added);

    assert!(edit::edit(&path, |file| file.set_tenant("spoke-aa", "cell", Some(5.into()))).is_err());
    assert_eq!(fs::read_to_string(&path).unwrap(), added);

    assert_eq!(edit::edit(&path, |file| file.remove_tenant("spoke-aa")).unwrap().tenants.len(), 1);
    let left = fs::read_to_string(&path).unwrap();
    assert!(["# top", "# teams", "# end"].iter().all(|comment| left.contains(comment)), "{left}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_read_or_explained(damage in prop::collection::vec((0..300usize, any::<u8>()), 1..6)) {
        let mut bytes = template::for_dev().into_bytes();
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        match Config::parse(Path::new("c.toml"), &bytes) {
            Ok(config) => prop_assert!(!config.cells.is_empty()),
            Err(problems) => prop_assert!(problems.to_string().lines().all(|line| line.starts_with("c.toml:"))),
        }
    }
}
