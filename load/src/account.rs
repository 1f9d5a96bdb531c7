//! What it takes to call a cache as one tenant.

use crate::{Client, Endpoint};

/// An endpoint, an instance name and a key. Unlike a `Client`, it can go to another thread.
#[derive(Clone)]
pub struct Account {
    pub endpoint: Endpoint,
    pub instance: String,
    pub key: String,
}

impl Account {
    /// A client with a connection of its own.
    pub async fn connect(&self) -> anyhow::Result<Client> {
        Client::new(&self.endpoint.connect().await?, &self.instance, Some(&self.key))
    }
}
