//! The names for which the CA has issued certificates.

use std::{collections::BTreeMap, fs, io::Write, os::unix::fs::OpenOptionsExt};

use anyhow::Context;
use cellgate_model::{Role, Snapshot, Timestamp, wire::time_field};
use cellgate_net::{files, tls::Certificate};
use cellgate_proto::v1::IdentityInfo;

use crate::folder::ClusterFolder;

/// Remembers each identity after its file has been moved to another host.
pub(crate) const REGISTER: &str = "pki/issued";
/// The format's version. Each further line holds a name, and the milliseconds at which it was issued and expires.
const HEADER: &str = "cellgate issued 1\n";

/// What is known of each name, from any number of sources.
#[derive(Clone, Default)]
pub struct Identities(BTreeMap<String, IdentityInfo>);

impl Identities {
    /// Those of the register, and of the identity files that are there.
    pub fn in_folder(folder: &ClusterFolder) -> Self {
        let mut known = Self::default();
        let register = fs::read_to_string(folder.0.join(REGISTER)).unwrap_or_default();
        known.extend(register.strip_prefix(HEADER).unwrap_or_default().lines().filter_map(parse_line));
        let files = fs::read_dir(folder.0.join("pki")).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in files.filter(|path| path.extension().is_some_and(|ending| ending == "pem")) {
            known.extend(fs::read(path).ok().and_then(|file| Certificate::first_in(&file)).as_ref().map(info_of));
        }
        if folder.exists() {
            // `init` has issued these.
            known.extend([Role::Topology, Role::Router, Role::Admin].map(|role| named(role.to_string())));
        }
        known
    }

    pub(crate) fn note_call(&mut self, certificate: &Certificate) {
        self.extend([IdentityInfo { seen_at: Timestamp::now().millis(), ..info_of(certificate) }]);
    }

    /// Adds the revocations, and the cells that have ever registered.
    pub(crate) fn add_records(&mut self, snapshot: &Snapshot) {
        let cells = snapshot.cells.values().filter(|cell| cell.external.is_none());
        let registered = cells.filter(|cell| cell.health != cellgate_model::Health::Unknown);
        self.extend(registered.map(|cell| named(Role::Cell(cell.id).to_string())));
        self.extend(snapshot.revocations.values().filter_map(|revocation| {
            Some(IdentityInfo { revoked_at: time_field(revocation.at), ..named(revocation.identity()?.into()) })
        }));
    }

    /// Keeps the latest of each time.
    pub fn extend(&mut self, identities: impl IntoIterator<Item = IdentityInfo>) {
        for new in identities.into_iter().filter(|new| new.name.parse::<Role>().is_ok()) {
            let known = self.0.entry(new.name.clone()).or_insert_with(|| named(new.name));
            if new.issued_at > known.issued_at {
                known.issued_at = new.issued_at;
                known.expires_at = new.expires_at;
            }
            known.revoked_at = known.revoked_at.max(new.revoked_at);
            known.seen_at = known.seen_at.max(new.seen_at);
        }
    }

    /// In the order of their names.
    pub fn into_list(self) -> Vec<IdentityInfo> {
        self.0.into_values().collect()
    }
}

fn named(name: String) -> IdentityInfo {
    IdentityInfo { name, ..IdentityInfo::default() }
}

fn info_of(certificate: &Certificate) -> IdentityInfo {
    let Certificate { name, issued_at, expires_at, .. } = certificate;
    IdentityInfo { issued_at: issued_at.millis(), expires_at: expires_at.millis(), ..named(name.clone()) }
}

fn parse_line(line: &str) -> Option<IdentityInfo> {
    let [name, issued_at, expires_at] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    Some(IdentityInfo {
        issued_at: issued_at.parse().ok()?,
        expires_at: expires_at.parse().ok()?,
        ..named(name.into())
    })
}

/// Adds the identity file of `name` to the register.
pub fn register(folder: &ClusterFolder, name: &str) -> anyhow::Result<()> {
    let certificate =
        Certificate::first_in(&files::read(&folder.identity(name))?).context("the identity is damaged")?;
    let line = format!("{name} {} {}\n", certificate.issued_at.millis(), certificate.expires_at.millis());
    let path = folder.0.join(REGISTER);
    let append = || {
        let mut file = fs::OpenOptions::new().create(true).append(true).mode(0o600).open(&path)?;
        file.lock()?;
        let header = if file.metadata()?.len() == 0 { HEADER } else { "" };
        file.write_all(format!("{header}{line}").as_bytes())?;
        file.sync_all()
    };
    append().with_context(|| format!("cannot write {}", path.display()))
}
