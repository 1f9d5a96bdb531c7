//! One thread's handling of a call, step by step.

mod operation;

use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

use cellgate_model::{
    Rpc,
    http_route::{HttpRoute, TENANT_HEADER},
    time,
};
use cellgate_net::{
    Body,
    cluster::Snapshot,
    grpc, reply,
    server::{Connection, HEADER_BYTES, Handler, Incoming},
};
use cellgate_proto::{MIB, Refusal};
use http::{Request, Response, StatusCode, Version, header::CONTENT_LENGTH, request::Parts};

use crate::{
    Router,
    auth::{Caller, Verdicts},
    first_message,
    flight::{Flight, Flights},
    relay::{self, Upload, Upstreams},
    route::Route,
    routes,
};

pub type Client = Connection;

pub struct Worker {
    pub router: Arc<Router>,
    verdicts: RefCell<Rc<Verdicts>>,
    pub upstreams: Upstreams,
    pub flights: Flights,
}

impl Handler for Worker {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, client: Rc<Client>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let is_grpc = grpc::is_grpc(&head.headers);
        let rpc = if is_grpc { Rpc::from_grpc_path(head.uri.path()) } else { None };
        if rpc.is_none() && routes::is_own(&head, is_grpc) {
            return Box::pin(routes::serve(self, head, body, client)).await;
        }
        let flight = Flight::begin(&self, rpc, &head, &client);
        let relayed = flight.guard(self.serve(&flight, &head, body, &client)).await;
        relayed.unwrap_or_else(|refusal| reply::refusal(&flight.refuse(refusal), is_grpc))
    }
}

impl Worker {
    pub fn start(router: &Arc<Router>) -> Rc<Self> {
        let verdicts = Rc::new(Verdicts::new(router.snapshots.load())).into();
        let worker = Rc::new(Self {
            router: router.clone(),
            verdicts,
            upstreams: Upstreams::default(),
            flights: Flights::default(),
        });
        tokio::task::spawn_local(Flights::keep_watch(worker.clone()));
        worker
    }

    /// What has been decided under the latest snapshot.
    pub fn verdicts(&self) -> Rc<Verdicts> {
        let mut verdicts = self.verdicts.borrow_mut();
        if !self.router.snapshots.is_current(&verdicts.snapshot) {
            *verdicts = Rc::new(Verdicts::new(self.router.snapshots.load()));
            self.upstreams.forget_outdated(&verdicts.snapshot);
        }
        verdicts.clone()
    }

    pub async fn authenticate(&self, head: &Parts, client: &Client) -> Result<Rc<Caller>, Refusal> {
        let caller = self.verdicts().authenticate(&self.router, &head.headers, client.certificate.as_ref()).await?;
        if !caller.is_stranger() {
            client.trust();
        }
        Ok(caller)
    }

    /// A refusal of the name comes before one of the credential.
    pub fn classify(
        &self,
        flight: &Flight,
        caller: Result<Rc<Caller>, Refusal>,
        instance: &str,
    ) -> Result<Rc<Route>, Refusal> {
        let route = caller.as_ref().ok().and_then(|caller| caller.known_route(instance));
        let route = route.map_or_else(|| Route::decide(self, flight, caller, instance), Ok)?;
        flight.set_route(&route);
        Ok(route)
    }

    async fn serve(
        &self,
        flight: &Rc<Flight>,
        head: &Parts,
        body: Incoming,
        client: &Client,
    ) -> Result<Response<Body>, Refusal> {
        check_size(head)?;
        let mut caller = self.authenticate(head, client).await;
        let verdicts = self.verdicts();
        let (limits, mut upload) = (&verdicts.snapshot.limits, Upload::new(body));
        let mut begun_on = None;
        let (rpc, instance, is_api) = match flight.rpc() {
            Some(rpc) if rpc.names_operation() => {
                let instance;
                (instance, begun_on) = Box::pin(operation::locate(head, &mut upload, &verdicts.snapshot)).await?;
                (rpc, instance, false)
            }
            Some(rpc) => {
                let is_known = caller.as_ref().is_ok_and(|caller| !caller.is_stranger());
                (
                    rpc,
                    first_message::find_instance(&self.router.held, rpc, head, &mut upload, is_known, limits).await?,
                    false,
                )
            }
            None => http_call(flight, head, &verdicts.snapshot, &caller, &mut upload)?,
        };
        // The first message may have been long in coming.
        if caller.as_ref().is_ok_and(|caller| !self.router.snapshots.is_current(&caller.snapshot)) {
            caller = Box::pin(self.authenticate(head, client)).await;
        }
        let route = match self.classify(flight, caller, &instance) {
            Err(refusal) if flight.is_uncovered() => return routes::answer_uncovered(flight, rpc, refusal),
            route => route?,
        };
        route.record.permits(rpc, route.rights, time::now())?;
        client.trust();

        let gates = &self.router.gates;
        flight.hold(match rpc.watches_action() {
            true => Box::pin(gates.executions.admit_stream(&route.state.share)).await?,
            false => if is_api { gates.api } else { gates.builds }.admit(&route.state.share).await?,
        });
        if rpc == Rpc::GetCapabilities {
            return Box::pin(routes::capabilities(self, flight, &route, &instance)).await;
        }
        relay::relay(self, flight, relay::Call { rpc, head, client, instance: &instance, begun_on }, route, upload)
            .await
    }
}

/// HTTP/2 keeps this limit itself. Far larger headers would make a cell hang up on every call of the connection.
fn check_size(head: &Parts) -> Result<(), Refusal> {
    let size = || {
        let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        target + head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
    };
    if head.version == Version::HTTP_2 || size() <= HEADER_BYTES as usize {
        return Ok(());
    }
    let refusal = Refusal::invalid("the URL and the headers may have 32 KiB together");
    Err(refusal.over_http(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE))
}

/// The call, its instance name, and whether it is one of `/api/v1`.
fn http_call(
    flight: &Flight,
    head: &Parts,
    snapshot: &Snapshot,
    caller: &Result<Rc<Caller>, Refusal>,
    upload: &mut Upload,
) -> Result<(Rpc, String, bool), Refusal> {
    let route = HttpRoute::parse(&head.method, head.uri.path(), |name| snapshot.is_alias(name))?;
    flight.set_rpc(route.rpc);
    if let Some(instance) = route.instance {
        return Ok((route.rpc, instance.into(), false));
    }
    let limits = &snapshot.limits;
    flight.set_deadline(Duration::from_secs(limits.api_deadline_secs));
    let length = head.headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    upload.limit(limits.api_body_mib * MIB, length);
    Ok((route.rpc, api_tenant(head, None, caller)?, true))
}

/// The instance name of an `/api/v1` call: from its body, its header, or a credential that covers only one.
pub fn api_tenant(
    head: &Parts,
    in_body: Option<String>,
    caller: &Result<Rc<Caller>, Refusal>,
) -> Result<String, Refusal> {
    let in_header = head.headers.get(TENANT_HEADER).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    if let Some(named) = in_body.or(in_header) {
        return Ok(named);
    }
    match caller.as_ref().map_err(Refusal::clone)?.coverage.as_slice() {
        [] => Ok(String::new()),
        [(only, _)] => Ok(only.clone()),
        _ => Err(Refusal::invalid(format!(
            "this credential covers several tenants: name one in the header {TENANT_HEADER}"
        ))),
    }
}
