//! The process between the cell and bubblewrap. It starts in the staged input tree, with the cell on its stdin.

mod memory;
mod mounts;

use std::{
    fs::File,
    io::{self, BufRead, BufReader},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec},
    io::Errno,
    process::{self, Pid, PidfdFlags, Resource, Rlimit, Signal, WaitOptions},
};

pub use self::mounts::{SCRATCH, USER};
use super::messages::{self, End, Order, Report};

pub const NAME: &str = "cellgate-sandbox";
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// This process and bubblewrap's two count against the action's limit.
const OWN_PROCESSES: u64 = 3;
/// The cell's own limit can be a billion, and some programs close every descriptor up to theirs.
const OPEN_FILES: u64 = 65_536;
const KILLED: i32 = 128 + Signal::KILL.as_raw();

/// Never returns if a cell started this process to supervise an action. Call it before any thread is started.
pub fn supervise_if_asked() {
    if std::env::args_os().next().is_some_and(|name| name == NAME) {
        // An error here means that the cell has hung up, which leaves nobody to tell.
        std::process::exit(serve().is_err().into());
    }
}

/// Whatever started the cell may have left descriptors open in it, and bubblewrap would pass them on to the action.
fn close_inherited() -> io::Result<()> {
    let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.parse::<RawFd>().ok();
    let open: Vec<_> = std::fs::read_dir("/proc/self/fd")?.flatten().filter_map(number).collect();
    // Nothing here owns one yet. That of the listing is closed already.
    for number in open.into_iter().filter(|number| *number > 2) {
        let _ = nix::unistd::close(number);
    }
    Ok(())
}

fn serve() -> io::Result<()> {
    close_inherited()?;
    let cell = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    match run(&messages::receive_order(&cell)?, &cell) {
        Ok((report, handles)) => messages::send_report(&cell, report, &handles.each_ref().map(AsFd::as_fd)),
        Err(Fault(end, why)) => messages::send_report(&cell, Report { end: end.into(), exit_code: 0, why }, &[]),
    }
}

struct Fault(End, String);

fn cannot<E: Into<io::Error>>(what: &str) -> impl Fn(E) -> Fault {
    move |error| Fault(End::Failed, format!("cannot {what}: {}", error.into()))
}

fn run(order: &Order, cell: &UnixStream) -> Result<(Report, [OwnedFd; 3]), Fault> {
    mounts::enter_namespaces()?;
    let root = mounts::mount_input_root(order)?;
    let log = |name| {
        let path = format!("{SCRATCH}/{name}");
        File::options().read(true).append(true).create_new(true).open(path).map_err(cannot("make a log"))
    };
    let (stdout, stderr) = (log("stdout")?, log("stderr")?);
    set_limits(order).map_err(cannot("set limits"))?;
    let (mut end, exit_code) = watch(order, cell, &stdout, &stderr).map_err(cannot("run bubblewrap"))?;
    // A program that meets a full disk may well exit with 0, and its cut output must not be cached.
    if end == End::Exited && mounts::is_full() {
        end = End::OverOutput;
    }
    Ok((Report { end: end.into(), exit_code, why: String::new() }, [root, stdout.into(), stderr.into()]))
}

/// Processes are counted by user namespace, so the limit is this action's alone.
fn set_limits(order: &Order) -> Result<(), Errno> {
    let limits =
        [(Resource::Nproc, order.processes + OWN_PROCESSES), (Resource::Nofile, OPEN_FILES), (Resource::Core, 0)];
    limits.into_iter().try_for_each(|(resource, max)| {
        let max = Some(process::getrlimit(resource).maximum.map_or(max, |allowed| allowed.min(max)));
        process::setrlimit(resource, Rlimit { current: max, maximum: max })
    })
}

/// Runs the action until it ends or must end, and returns when all of its processes are gone.
fn watch(order: &Order, cell: &UnixStream, stdout: &File, stderr: &File) -> io::Result<(End, i32)> {
    // bubblewrap does not wait for the first process in the sandbox, which then falls to this one.
    process::set_child_subreaper(Some(process::getpid()))?;
    let (status, writer) = io::pipe()?;
    let inherited = rustix::io::dup(writer)?;
    let mut bubblewrap = Command::new(&order.program)
        .args(["--json-status-fd", &inherited.as_raw_fd().to_string()])
        .args(&order.arguments)
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(stdout.try_clone()?)
        .stderr(stderr.try_clone()?)
        .spawn()?;
    drop(inherited);
    let outer = process::pidfd_open(Pid::from_child(&bubblewrap), PidfdFlags::empty())?;
    let mut lines = BufReader::new(status).lines().map_while(Result::ok);
    let mut number = |name: &str| {
        let parse = |line: String| serde_json::from_str::<serde_json::Value>(&line).ok()?.get(name)?.as_i64();
        lines.find_map(parse).map(|number| number as i32)
    };
    let first = number("child-pid").and_then(Pid::from_raw);
    let first_handle = first.and_then(|pid| process::pidfd_open(pid, PidfdFlags::empty()).ok());

    let deadline = Instant::now() + Duration::from_millis(order.timeout_millis);
    let cut_short = loop {
        let pause = Timespec::try_from(LOOK_EVERY.min(deadline - Instant::now())).unwrap_or_default();
        let mut events = [PollFd::new(&outer, PollFlags::IN), PollFd::new(cell, PollFlags::IN)];
        let _ = rustix::event::poll(&mut events, Some(&pause));
        match events.map(|event| !event.revents().is_empty()) {
            [true, _] => break None,
            [_, true] => break Some(End::Failed),
            _ if Instant::now() >= deadline => break Some(End::TimedOut),
            _ if first.is_some_and(|pid| memory::exceeds(pid, order.memory_bytes)) => break Some(End::OverMemory),
            _ if mounts::is_full() => break Some(End::OverOutput),
            _ => {}
        }
    };
    // The end of a PID namespace's first process kills all the others, and is reported only after theirs.
    let _ = first_handle.map(|handle| process::pidfd_send_signal(handle, Signal::KILL));
    let _ = (bubblewrap.kill(), bubblewrap.wait());
    while matches!(process::wait(WaitOptions::empty()), Ok(_) | Err(Errno::INTR)) {}
    Ok(match cut_short {
        Some(end) => (end, KILLED),
        None => number("exit-code").map_or((End::Failed, 0), |code| (End::Exited, code)),
    })
}
