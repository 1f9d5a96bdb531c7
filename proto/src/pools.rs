//! Defaults of execution pools.

use crate::{
    GIB, time,
    v1::{Pool, Sandbox, pool::Kind},
};

impl Sandbox {
    pub fn standard() -> Self {
        Self {
            network: false,
            tool_dirs: ["/usr", "/bin", "/lib", "/lib64"].map(String::from).to_vec(),
            memory_bytes: 8 * GIB,
            processes: 1024,
            output_bytes: 10 * GIB,
        }
    }
}

impl Pool {
    /// What runs actions where config.toml names no pool, and what a pool's absent keys default to.
    pub fn standard() -> Self {
        Self {
            name: "built-in".into(),
            queue: 50_000,
            timeout_millis: time::HOUR,
            kind: Some(Kind::Sandbox(Sandbox::standard())),
            ..Self::default()
        }
    }
}
