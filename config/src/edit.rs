//! Changes to config.toml that keep its comments, order, encoding and line endings.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use cellgate_model::CellId;
pub use toml_edit::Value;
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table};

use crate::{Config, Problems, problem::suggestion, read_file, text};

/// A config.toml that is being edited, with its comments and layout.
pub struct Document(DocumentMut);

/// Applies `change` and replaces the file at once, unless the result would be invalid.
pub fn edit(path: &Path, change: impl FnOnce(&mut Document) -> Result<(), String>) -> Result<Config, Problems> {
    let fault = |message: String| Problems::of_file(path, message);
    let unwritable = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => fault("is not there: name the cluster folder with --dir, or pass --topology".into()),
        io::ErrorKind::ReadOnlyFilesystem => fault("is read-only, as a ConfigMap is: change it at its source".into()),
        _ => fault(format!("cannot be changed: {error}")),
    };
    // Through a symlink, the target is replaced and the link stays.
    let real = fs::canonicalize(path).map_err(unwritable)?;
    // The folder is locked, since the file itself is about to be replaced.
    let folder = fs::File::open(crate::file::folder_of(&real)).map_err(unwritable)?;
    folder.lock().map_err(unwritable)?;

    let bytes = read_file(path)?;
    let original = text::decode(&bytes).map_err(fault)?;
    let mut document = match original.text.parse() {
        Ok(document) => Document(document),
        Err(_) => return Config::parse(path, &bytes).and(Err(fault("is not valid TOML".into()))),
    };
    change(&mut document).map_err(fault)?;
    let changed = original.encode_like(&document.0.to_string());
    let config = Config::parse(path, &changed)?;
    if changed != bytes {
        replace(&real, &changed).map_err(unwritable)?;
    }
    Ok(config)
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let (about, temporary) = (fs::metadata(path)?, path.with_extension("toml.editing"));
    let mut file = fs::File::create(&temporary)?;
    file.set_permissions(about.permissions())?;
    // So that topology can still read a file that root edited. Others may not give a file away, and need not.
    let _ = std::os::unix::fs::fchown(&file, Some(about.uid()), Some(about.gid()));
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(temporary, path)
}

fn set(table: &mut Table, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => table[key] = Item::Value(value),
    }
}

impl Document {
    fn section(&mut self, key: &str) -> Result<&mut ArrayOfTables, String> {
        let item = self.0.entry(key).or_insert(Item::ArrayOfTables(ArrayOfTables::new()));
        if item.is_array() {
            *item = Item::ArrayOfTables(std::mem::take(item).into_array_of_tables().unwrap_or_default());
            self.0.key_mut(key).iter_mut().for_each(|key| key.leaf_decor_mut().clear());
        }
        self.0[key].as_array_of_tables_mut().ok_or_else(|| format!("{key} must be written as [[{key}]]"))
    }

    fn tenant_index(&mut self, name: &str) -> Result<usize, String> {
        let tenants = self.section("tenants")?;
        let names = || tenants.iter().map(|table| table.get("name").and_then(Item::as_str));
        names()
            .position(|other| other == Some(name))
            .ok_or_else(|| format!("has no tenant {name:?}{}", suggestion(name, names().flatten()).unwrap_or_default()))
    }

    pub fn add_tenant(&mut self, name: &str, keys: Vec<(&str, Value)>) -> Result<(), String> {
        if self.tenant_index(name).is_ok() {
            return Err(format!("has a tenant {name:?} already"));
        }
        let mut table = Table::from_iter([("name", Value::from(name))].into_iter().chain(keys));
        // Comments at the end of the file belong to what is above them, so the new table goes below.
        let trailing = self.0.trailing().as_str().unwrap_or("").trim_end().to_owned();
        self.0.set_trailing("");
        table.decor_mut().set_prefix(if trailing.is_empty() { "\n".into() } else { format!("{trailing}\n\n") });
        table.set_position(Some(isize::MAX));
        self.section("tenants")?.push(table);
        Ok(())
    }

    /// Removes a tenant's table. The comments above it stay, since they may be about more than this tenant.
    pub fn remove_tenant(&mut self, name: &str) -> Result<(), String> {
        let prefix_of = |table: &Table| table.decor().prefix().and_then(|raw| raw.as_str()).unwrap_or("\n").to_owned();
        let index = self.tenant_index(name)?;
        let tenants = self.section("tenants")?;
        let comments = tenants.get(index).map(prefix_of).filter(|prefix| prefix.contains('#')).unwrap_or_default();
        tenants.remove(index);
        match tenants.get_mut(index) {
            Some(next) => {
                let prefix = comments + &prefix_of(next);
                next.decor_mut().set_prefix(prefix);
            }
            None => {
                let trailing = comments + self.0.trailing().as_str().unwrap_or("");
                self.0.set_trailing(trailing);
            }
        }
        Ok(())
    }

    /// The value of a tenant's key, as the file writes it.
    pub fn tenant_value(&mut self, name: &str, key: &str) -> Result<Option<String>, String> {
        let index = self.tenant_index(name)?;
        let value = self.section("tenants")?.get(index).and_then(|table| table.get(key)?.as_value());
        Ok(value.map(|value| value.clone().decorated("", "").to_string()))
    }

    /// `None` removes the key.
    pub fn set_tenant(&mut self, name: &str, key: &str, value: Option<Value>) -> Result<(), String> {
        let index = self.tenant_index(name)?;
        if let Some(table) = self.section("tenants")?.get_mut(index) {
            match value {
                Some(value) => set(table, key, value),
                None => drop(table.remove(key)),
            }
        }
        Ok(())
    }

    pub fn set_cell(&mut self, id: CellId, key: &str, value: Value) -> Result<(), String> {
        let is_it = |table: &&mut Table| table.get("id").and_then(Item::as_integer) == Some(id.get().into());
        let table = self.section("cells")?.iter_mut().find(is_it).ok_or_else(|| format!("has no cell {id}"))?;
        set(table, key, value);
        Ok(())
    }

    pub fn set_topology_address(&mut self, address: &str) -> Result<(), String> {
        let table = self.0.entry("topology").or_insert(Item::Table(Table::new())).as_table_mut();
        set(table.ok_or("topology must be written as [topology]")?, "address", address.into());
        Ok(())
    }
}
