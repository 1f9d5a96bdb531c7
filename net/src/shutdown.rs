//! Stopping on a signal.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
pub use tokio_util::sync::CancellationToken as Shutdown;

/// How long a server finishes its calls. Routers hold new calls for 30 s, which leaves a cell 10 s to start again.
pub const DRAIN: Duration = Duration::from_secs(20);

/// Cancelled by SIGTERM or SIGINT. A second signal ends the process at once.
pub fn on_signal() -> std::io::Result<Shutdown> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let shutdown = Shutdown::new();
    let trigger = shutdown.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if trigger.is_cancelled() {
                std::process::exit(130);
            }
            tracing::info!("stopping after the calls in flight; a second signal stops at once");
            trigger.cancel();
        }
    });
    Ok(shutdown)
}
