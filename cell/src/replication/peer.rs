//! Another cell, as a grant lets this one reach it.

use cellgate_cache::Want;
use cellgate_model::{Address, CellId, External, Generation, Grant, Role, Snapshot, Tenant, TenantName, token};
use cellgate_net::{Dialer, tls::Identity};
use cellgate_proto::{
    Refusal,
    v1::{self, Entry, PeerRequest, Wanted, peer_service_client::PeerServiceClient},
};
use cellgate_store::Touch;
use foldhash::HashMap;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use tonic::{metadata::MetadataMap, transport::Channel};

use super::copies::{Copies, peer_fault};
use crate::node::Node;

/// Of one message between cells.
pub const MAX_MESSAGE_BYTES: usize = 128 << 20;

/// One channel to each other cell, which all tenants share.
pub struct Peers {
    node: Node,
    identity: Identity,
    channels: Mutex<HashMap<CellId, Dialled>>,
}

/// A channel, and what it was made for.
struct Dialled {
    address: Address,
    external: Option<External>,
    channel: Channel,
}

/// One tenant on another cell.
#[derive(Clone)]
pub struct Peer {
    pub id: CellId,
    pub tenant: TenantName,
    pub channel: Channel,
    token: Option<String>,
    /// The tenant's, as this cell knows it. The peer waits until it knows as much.
    generation: Option<Generation>,
}

/// Where a peer looks for what it is asked.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// In its own store.
    Local,
    /// In its own fill sources too, under this instance name. Only an owner does.
    Through(&'a str),
}

impl Peers {
    pub fn new(node: Node, identity: Identity) -> Self {
        Self { node, identity, channels: Mutex::default() }
    }

    /// This cell's grant for a tenant on the cell `peer`.
    pub fn grant<'a>(&self, snapshot: &'a Snapshot, record: &Tenant, peer: CellId) -> Result<&'a Grant, Refusal> {
        match snapshot.grant(&record.name, self.node.id, peer) {
            Some(grant) => Ok(grant),
            None => Err(Refusal::unavailable(format!("cell {} has no grant for cell {peer}", self.node.id))),
        }
    }

    pub fn for_tenant(&self, snapshot: &Snapshot, record: &Tenant, peer: CellId) -> Result<Peer, Refusal> {
        self.connect(self.grant(snapshot, record, peer)?, Some(record.placement.generation))
    }

    pub fn connect(&self, grant: &Grant, generation: Option<Generation>) -> Result<Peer, Refusal> {
        let channel = self.channel(grant)?;
        Ok(Peer { id: grant.peer, tenant: grant.tenant.clone(), channel, token: grant.token.clone(), generation })
    }

    pub fn channel(&self, grant: &Grant) -> Result<Channel, Refusal> {
        let mut channels = self.channels.lock();
        if let Some(known) = channels.get(&grant.peer)
            && known.address == grant.address
            && known.external == grant.external
        {
            return Ok(known.channel.clone());
        }
        let address = &grant.address;
        let dialer = match &grant.external {
            None => Dialer::to_member(address, Role::Cell(grant.peer), &self.identity, Some(&self.node.snapshots)),
            Some(external) => Dialer::to_outsider(address, &external.credentials)
                .map_err(|error| Refusal::unavailable(format!("cell {}: {error:#}", grant.peer)))?,
        };
        // The channel's tasks must outlive the thread that happened to need it first.
        let _runtime = self.node.runtime.enter();
        let channel = dialer.channel();
        let dialled =
            Dialled { address: grant.address.clone(), external: grant.external.clone(), channel: channel.clone() };
        channels.insert(grant.peer, dialled);
        Ok(channel)
    }
}

impl Peer {
    pub fn client(&self) -> PeerServiceClient<Channel> {
        PeerServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Adds the grant to a call's headers.
    pub fn sign(&self, headers: &mut HeaderMap) {
        if let Some(Ok(token)) = self.token.as_ref().map(HeaderValue::try_from) {
            headers.insert(HeaderName::from_static(token::HEADER), token);
        }
        headers.insert(token::GENERATION_HEADER, self.generation.unwrap_or_default().0.into());
    }

    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut headers = HeaderMap::new();
        self.sign(&mut headers);
        tonic::Request::from_parts(MetadataMap::from_headers(headers), Default::default(), message)
    }

    pub fn fault(&self, status: tonic::Status) -> Refusal {
        peer_fault(self.id, status.message())
    }

    /// Which of the blobs the peer has.
    pub async fn stat(&self, wants: &[Want], touch: Touch, reach: Reach<'_>) -> Result<Vec<bool>, Refusal> {
        let request = self.request(to_request(wants.iter().map(|want| to_wanted(want, None)), touch, reach));
        let response = self.client().stat(request).await.map_err(|status| self.fault(status))?;
        Ok(response.into_inner().present)
    }

    /// Opens the stream of what the peer has of `wants`, beyond the versions that `held` says this cell has.
    pub async fn fetch(
        &self,
        wants: &[Want],
        held: Vec<Option<Entry>>,
        touch: Touch,
        reach: Reach<'_>,
    ) -> Result<Copies<'static>, Refusal> {
        let wanted = wants.iter().zip(held).map(|(want, held)| to_wanted(want, held));
        let request = self.request(to_request(wanted, touch, reach));
        let response = self.client().fetch(request).await.map_err(|status| self.fault(status))?;
        Ok(Copies::new(self.id, response.into_inner()))
    }
}

fn to_wanted(want: &Want, held: Option<Entry>) -> Wanted {
    Wanted { key: want.key.to_wire(), size: want.size.unwrap_or_default(), held }
}

fn to_request(wanted: impl Iterator<Item = Wanted>, touch: Touch, reach: Reach<'_>) -> PeerRequest {
    let touch = match touch {
        Touch::None => v1::Touch::None,
        Touch::Use => v1::Touch::Use,
        Touch::Lease => v1::Touch::Promise,
    };
    let through = match reach {
        Reach::Local => None,
        Reach::Through(instance) => Some(instance.into()),
    };
    PeerRequest { wanted: wanted.collect(), touch: touch.into(), through }
}
