//! Queues actions and runs them in a sandbox.
