//! SequenceService.

use cellgate_model::sequence;
use cellgate_proto::v1::{
    GetCellSequenceInfoRequest, GetCellSequenceInfoResponse, sequence_service_server::SequenceService,
};
use tonic::{Request, Response};

use super::Registry;
use crate::caller::{Answer, Caller, no_such_cell};

#[tonic::async_trait]
impl SequenceService for Registry {
    async fn get_cell_sequence_info(
        &self,
        request: Request<GetCellSequenceInfoRequest>,
    ) -> Answer<GetCellSequenceInfoResponse> {
        let (id, state) = (Caller::of(&request)?.acting_for(request.get_ref().cell)?, self.authority.state());
        let cell = state.shared.cells.get(&id).ok_or_else(|| no_such_cell(id))?;
        let saturation = sequence::saturation(&cell.ranges, state.memos.get(&id).map_or(&[], |memo| &memo.used_ids));
        Ok(Response::new(GetCellSequenceInfoResponse {
            cell: id,
            address: cell.address_text(),
            ranges: cell.ranges.clone(),
            saturation,
        }))
    }
}
