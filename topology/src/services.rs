//! Topology's port. Every caller has a cluster certificate, whose name decides what it may do.

mod admin;
mod audit;
mod catalog;
mod cell_client;
mod cluster;
mod editing;
mod keys;
mod membership;
mod requester;
mod rotation;
mod visibility;
mod watch;

use std::{path::PathBuf, rc::Rc, sync::Arc};

use cellgate_model::Role;
use cellgate_net::{
    Body, grpc, reply,
    server::{Connection, Handler, Incoming},
    tls::Certificate,
};
use cellgate_proto::{
    Refusal,
    v1::{
        self, admin_service_server::AdminServiceServer, audit_service_server::AuditServiceServer,
        catalog_service_server::CatalogServiceServer, claim_service_server::ClaimServiceServer,
        classify_service_server::ClassifyServiceServer, cluster_service_server::ClusterServiceServer,
        metadata_service_server::MetadataServiceServer, sequence_service_server::SequenceServiceServer,
    },
};
use parking_lot::Mutex;
use tower::ServiceExt;

use self::{audit::AuditLogs, cell_client::CellClient};
use crate::{
    authority::Authority,
    caller::Caller,
    folder::ClusterFolder,
    identities::Identities,
    registry::{Registry, classify},
    state::no_such_cell,
};

/// Implements the services that cellgate's own processes and commands call.
#[derive(Clone)]
struct Services {
    authority: Arc<Authority>,
    cells: Arc<CellClient>,
    audit_logs: Arc<AuditLogs>,
    callers: Arc<Mutex<Identities>>,
    folder: ClusterFolder,
    config: PathBuf,
}

/// The services, for each thread to take a copy of.
#[derive(Clone)]
pub struct Routes {
    grpc: tonic::service::Routes,
    /// Whose certificates this replica has seen.
    callers: Arc<Mutex<Identities>>,
}

pub fn routes(authority: &Arc<Authority>, folder: &ClusterFolder, config: PathBuf) -> anyhow::Result<Routes> {
    let callers = Arc::<Mutex<Identities>>::default();
    let services = Services {
        authority: authority.clone(),
        cells: Arc::new(CellClient::new(authority.clone())),
        audit_logs: Arc::default(),
        callers: callers.clone(),
        folder: folder.clone(),
        config,
    };
    let registry = Registry::new(authority.clone());
    let reflection =
        || tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(v1::DESCRIPTORS);
    let largest = cellgate_config::MAX_FILE_BYTES as usize + 4096;
    let grpc =
        tonic::service::Routes::new(ClusterServiceServer::new(services.clone()).max_decoding_message_size(largest))
            .add_service(AdminServiceServer::new(services.clone()).max_decoding_message_size(largest))
            .add_service(AuditServiceServer::new(services.clone()).max_decoding_message_size(audit::MAX_ANSWER_BYTES))
            .add_service(CatalogServiceServer::new(services))
            .add_service(ClaimServiceServer::new(registry.clone()))
            .add_service(ClassifyServiceServer::new(registry.clone()))
            .add_service(MetadataServiceServer::new(registry.clone()))
            .add_service(SequenceServiceServer::new(registry))
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?)
            .prepare();
    Ok(Routes { grpc, callers })
}

/// Identifies each caller, and hands its call to a service.
pub struct Front {
    authority: Arc<Authority>,
    routes: Routes,
}

impl Front {
    pub fn new(authority: &Arc<Authority>, routes: Routes) -> Rc<Self> {
        Rc::new(Self { authority: authority.clone(), routes })
    }

    fn identify(&self, certificate: Option<&Certificate>) -> Result<Caller, Refusal> {
        let (certificate, role) = certificate
            .and_then(|own| Some((own, own.role()?)))
            .ok_or_else(|| Refusal::denied("this certificate names no role"))?;
        self.routes.callers.lock().note_call(certificate);
        let state = self.authority.state();
        if certificate.is_revoked(&state.snapshot) {
            let name = &certificate.name;
            return Err(Refusal::denied(format!(
                "the certificate of {name} was revoked: issue a new one with `cellgate cert issue {name}`"
            )));
        }
        match role {
            Role::Cell(id) if state.cell(id).is_none_or(|cell| cell.external.is_some()) => Err(no_such_cell(id)),
            _ => Ok(Caller { role, certificate: Arc::new(certificate.clone()) }),
        }
    }
}

impl Handler for Front {
    async fn handle(
        self: Rc<Self>,
        mut request: http::Request<Incoming>,
        connection: Rc<Connection>,
    ) -> http::Response<Body> {
        let is_grpc = grpc::is_grpc(request.headers());
        let caller = match self.identify(connection.certificate.as_ref()) {
            Ok(caller) => caller,
            Err(refusal) => {
                connection.dismiss();
                return reply::refusal(&refusal, is_grpc);
            }
        };
        connection.trust();
        if !is_grpc {
            return classify::over_rest(&self.authority, &caller, &request);
        }
        request.extensions_mut().insert(caller);
        let Ok(mut response) = self.routes.grpc.clone().oneshot(request).await;
        if self.authority.tracker.is_time_agreed() {
            cellgate_net::cluster::clock::announce(response.headers_mut());
        }
        response.map(Body::wrap)
    }
}
