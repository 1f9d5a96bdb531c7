//! An action's command, checked.

use std::time::Duration;

use cellgate_model::Pool;
use cellgate_proto::{
    MIB, Refusal,
    reapi::{Action, Command, command::OutputDirectoryFormat},
};

use crate::quoted;

/// bubblewrap takes 9,000 words, of which a variable needs three and the sandbox itself some hundreds.
const MAX_WORDS: usize = 8_000;
/// Linux passes no longer argument or variable to a program.
const WORD_BYTES: usize = 128 * 1024 - 1;
/// Linux allows 2 MiB, with the usual stack, for these and for the pointers to them.
const ALL_WORDS_BYTES: usize = 3 * MIB as usize / 2;
const MAX_OUTPUTS: usize = 100_000;
const PATH_BYTES: usize = 4_000;

/// What a command says that an output will be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expected {
    File,
    Directory,
    /// It comes from `output_paths`, or stands in both of the older lists, as Buck2 may have it.
    Either,
}

/// One output that a command declares.
#[derive(Clone, Debug)]
pub(crate) struct Output {
    /// As the command spells it.
    pub declared: String,
    /// From the input root, without `.` or `..`.
    pub path: String,
    pub expected: Expected,
}

/// A command that a sandbox can run.
#[derive(Clone, Debug, Default)]
pub struct Task {
    pub(crate) arguments: Vec<String>,
    pub(crate) environment: Vec<(String, String)>,
    pub(crate) working_directory: String,
    pub(crate) outputs: Vec<Output>,
    pub(crate) directory_format: OutputDirectoryFormat,
    pub(crate) timeout: Duration,
}

impl Task {
    /// How long an action may run in a pool of either kind.
    pub fn timeout(action: &Action, pool: &Pool) -> Result<Duration, Refusal> {
        let max = pool.timeout;
        let asked = action.timeout.unwrap_or_default();
        let (Ok(seconds), Ok(nanos @ ..1_000_000_000)) = (u64::try_from(asked.seconds), u32::try_from(asked.nanos))
        else {
            return Err(Refusal::invalid("the action's timeout is negative or malformed"));
        };
        match Duration::new(seconds, nanos) {
            Duration::ZERO => Ok(max),
            asked if asked <= max => Ok(asked),
            asked => Err(Refusal::invalid(format!(
                "the action's timeout is {asked:?}, and the pool {:?} allows {max:?} (timeout_secs)",
                pool.name
            ))),
        }
    }

    #[allow(deprecated)]
    pub fn new(command: Command, timeout: Duration) -> Result<Self, Refusal> {
        check_words(&command)?;
        if let Some(name) = command.output_node_properties.first() {
            return Err(Refusal::invalid(format!("the node property {} is not supported", quoted(name))));
        }
        let directory_format = command.output_directory_format();
        let working_directory = resolve("", &command.working_directory)?;
        let lists = match command.output_paths.is_empty() {
            true => vec![(command.output_files, Expected::File), (command.output_directories, Expected::Directory)],
            false => vec![(command.output_paths, Expected::Either)],
        };
        let mut declared: Vec<_> = lists
            .into_iter()
            .flat_map(|(paths, expected)| paths.into_iter().map(move |path| (path, expected)))
            .collect();
        declared.sort_by(|a, b| a.0.cmp(&b.0));
        declared.dedup_by(|(path, expected), (earlier_path, earlier)| {
            if path == earlier_path && expected != earlier {
                *earlier = Expected::Either;
            }
            path == earlier_path
        });
        if declared.len() > MAX_OUTPUTS {
            return Err(Refusal::invalid(format!("a command may declare {MAX_OUTPUTS} outputs at most")));
        }
        let output = |(declared, expected): (String, _)| {
            Ok(Output { path: resolve(&working_directory, &declared)?, declared, expected })
        };
        Ok(Self {
            outputs: declared.into_iter().map(output).collect::<Result<_, Refusal>>()?,
            arguments: command.arguments,
            environment: command.environment_variables.into_iter().map(|each| (each.name, each.value)).collect(),
            working_directory,
            directory_format,
            timeout,
        })
    }
}

fn check_words(command: &Command) -> Result<(), Refusal> {
    let (arguments, variables) = (&command.arguments, &command.environment_variables);
    if arguments.first().is_none_or(String::is_empty) {
        return Err(Refusal::invalid("the command names no program"));
    }
    if let Some(bad) = variables.iter().find(|each| each.name.is_empty() || each.name.contains('=')) {
        return Err(Refusal::invalid(format!("{} is not the name of an environment variable", quoted(&bad.name))));
    }
    if arguments.iter().chain(variables.iter().flat_map(|each| [&each.name, &each.value])).any(|w| w.contains('\0')) {
        return Err(Refusal::invalid("an argument or environment variable holds a NUL character"));
    }
    let sizes = || arguments.iter().map(String::len).chain(variables.iter().map(|v| v.name.len() + 1 + v.value.len()));
    if arguments.len() + 3 * variables.len() > MAX_WORDS
        || sizes().any(|size| size > WORD_BYTES)
        || sizes().sum::<usize>() > ALL_WORDS_BYTES
    {
        return Err(Refusal::invalid(format!(
            "a command may have {MAX_WORDS} arguments (a variable counts as three) of {WORD_BYTES} bytes each and \
             {ALL_WORDS_BYTES} in all: pass more in a file"
        )));
    }
    Ok(())
}

/// Joins two relative paths. The result must stay within the input root.
fn resolve(base: &str, path: &str) -> Result<String, Refusal> {
    let bad = |why: &str| Refusal::invalid(format!("the path {} {why}", quoted(path)));
    if path.starts_with('/') || path.contains('\0') {
        return Err(bad("must be relative, and hold no NUL character"));
    }
    if base.len() + path.len() > PATH_BYTES {
        return Err(bad(&format!("is longer than {PATH_BYTES} bytes")));
    }
    let mut segments = Vec::new();
    for segment in base.split('/').chain(path.split('/')) {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop().ok_or_else(|| bad("leads out of the input root"))?),
            name => segments.push(name),
        }
    }
    Ok(segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::resolve;

    #[test]
    fn a_path_may_climb_to_the_input_root_and_no_further() {
        assert_eq!(resolve("a/b", "../../c/./d").unwrap(), "c/d");
        assert_eq!(resolve("a", "").unwrap(), "a");
        for bad in ["../../c", "/c", "c\0"] {
            assert!(resolve("a", bad).is_err(), "{bad}");
        }
    }
}
