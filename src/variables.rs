//! The `CELLGATE_…` variable of each flag, which never wins against a flag that was typed.

use clap::{ArgAction, builder::BoolishValueParser};

use crate::values::is_typed;

/// Flags that answer the same question. The variable of the first is ignored if one of the others was typed.
const RIVALS: [(&str, &[&str]); 8] = [
    ("endpoint", &["--dir", "--config", "--topology", "--identity"]),
    ("key", &["--key-file", "--oidc-audience"]),
    ("key-file", &["--key", "--oidc-audience"]),
    ("oidc-audience", &["--key", "--key-file"]),
    ("rights", &["--read-only"]),
    ("read-only", &["--rights"]),
    ("tenant", &["--all-tenants"]),
    ("all-tenants", &["--tenant"]),
];

/// Gives every flag its variable, so that none can be forgotten.
pub fn add_to(command: clap::Command) -> clap::Command {
    let can_ask_topology = command.get_arguments().any(|arg| arg.get_long() == Some("topology"));
    let is_overruled = |flag: &str| {
        let mut rivals = RIVALS.iter().filter(|(own, _)| *own == flag).flat_map(|(_, rivals)| *rivals);
        (flag != "endpoint" || can_ask_topology) && rivals.any(|rival| is_typed(rival))
    };
    let command = command.mut_args(|arg| {
        let Some(flag) = arg.get_long().filter(|flag| !is_overruled(flag)) else { return arg };
        let variable = format!("CELLGATE_{}", flag.to_uppercase().replace('-', "_"));
        let is_switch = matches!(arg.get_action(), ArgAction::SetTrue);
        let arg = if is_switch { arg.value_parser(BoolishValueParser::new()) } else { arg };
        // Help would otherwise print a key or a database's password.
        arg.env(variable).hide_env_values(true)
    });
    command.mut_subcommands(add_to)
}
