//! Notices damage to the secrets, which nothing can make again. A flipped bit in one leaves it well-formed, and topology
//! would go on with a secret that no key and no certificate fits.

use std::path::PathBuf;

use anyhow::bail;
use cellgate_net::files;
use cellgate_proto::DigestFunction;

use super::ClusterFolder;

/// The format's version. Each further line holds the SHA-256 of one of the files, and the last a checksum.
const HEADER: &str = "cellgate fingerprints 1\n";

fn secrets(folder: &ClusterFolder) -> [PathBuf; 3] {
    [folder.secret(), folder.ca_key(), folder.ca_certificate()]
}

/// Editors and secret stores change the space in a file, and that changes nothing.
fn fingerprint(path: &std::path::Path) -> anyhow::Result<String> {
    let mut content = files::read(path)?;
    content.retain(|byte| !byte.is_ascii_whitespace());
    Ok(DigestFunction::Sha256.digest(&content).hash.hex())
}

/// Fails if a secret is not what topology last started with.
pub fn check(folder: &ClusterFolder) -> anyhow::Result<()> {
    let path = folder.fingerprints();
    let Ok(sealed) = std::fs::read(&path) else { return Ok(()) };
    let Some(noted) = files::unseal(&sealed) else {
        files::report_damage(&path, "fingerprints", "taking the secrets as they are");
        return Ok(());
    };
    let noted = String::from_utf8_lossy(noted);
    for (file, noted) in secrets(folder).iter().zip(noted.strip_prefix(HEADER).unwrap_or_default().lines()) {
        if fingerprint(file)? != noted {
            bail!("{}. If you replaced it on purpose, remove {}", folder.damaged_secret(file), path.display());
        }
    }
    Ok(())
}

/// Notes the secrets as they are.
pub fn save(folder: &ClusterFolder) -> anyhow::Result<()> {
    let mut text = HEADER.to_owned();
    for file in secrets(folder) {
        text += &format!("{}\n", fingerprint(&file)?);
    }
    let sealed = files::seal(text.into_bytes());
    let is_saved = std::fs::read(folder.fingerprints()).is_ok_and(|saved| saved == sealed);
    if is_saved {
        return Ok(());
    }
    files::create_private_dir(&folder.topology_state())?;
    files::write_private(&folder.fingerprints(), &sealed)
}
