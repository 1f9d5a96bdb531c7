//! Compiles the project's own .proto files without needing protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const FILES: &[&str] = &["records", "cluster", "registry", "admin", "audit", "entry", "catalog", "peer"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=cellgate");
    let descriptors = protox::compile(FILES.iter().map(|name| format!("cellgate/v1/{name}.proto")), ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().bytes(".").btree_map(".").compile_fds(descriptors)?;
    Ok(())
}
