//! SequenceService.

use cellgate_model::{CellId, wire::messages};
use cellgate_proto::v1::{
    GetCellSequenceInfoRequest, GetCellSequenceInfoResponse, sequence_service_server::SequenceService,
};
use tonic::{Request, Response};

use super::Registry;
use crate::{
    caller::{Answer, Caller},
    state::no_such_cell,
};

#[tonic::async_trait]
impl SequenceService for Registry {
    async fn get_cell_sequence_info(
        &self,
        request: Request<GetCellSequenceInfoRequest>,
    ) -> Answer<GetCellSequenceInfoResponse> {
        let id = Caller::of(&request)?.acting_for(CellId::new(request.get_ref().cell))?;
        let state = self.authority.state();
        let cell = state.cell(id).ok_or_else(|| no_such_cell(id))?;
        Ok(Response::new(GetCellSequenceInfoResponse {
            cell: id.get(),
            address: cell.address.to_string(),
            ranges: messages(&cell.ranges),
            saturation: state.saturation(cell),
        }))
    }
}
