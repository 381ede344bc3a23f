"""The RPCs of geminet.v1.TrafficEngineeringService."""

from collections.abc import AsyncIterator
from functools import partial

from geminet.api.requests import what_if_from_document
from geminet.api.rpc import requests, responses
from geminet.api.rpc.interceptor import Context
from geminet.daemon.operations.service import Service
from geminet.daemon.operations.stream import WatchScope
from geminet.formats.plans.classes import classes_to_document
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceServicer


class Servicer(TrafficEngineeringServiceServicer):
    """Translates the controllers' RPCs into calls of the service."""

    def __init__(self, service: Service) -> None:
        self._service = service

    async def PutTopology(
        self, request: pb.PutTopologyRequest, context: Context
    ) -> pb.PutTopologyResponse:
        read = partial(requests.topology, request)
        reply = await self._service.put_topology(read, request.wait, request.dry_run)
        return responses.message_from(reply, pb.PutTopologyResponse())

    async def GetTopology(
        self, request: pb.GetTopologyRequest, context: Context
    ) -> pb.GetTopologyResponse:
        return await self._service.read_inputs(
            partial(responses.topology, without_faults=request.without_faults)
        )

    async def UpdateLinks(
        self, request: pb.UpdateLinksRequest, context: Context
    ) -> pb.UpdateLinksResponse:
        reply = await self._service.change_links(
            partial(requests.link_changes, request), request.wait
        )
        return responses.message_from(reply, pb.UpdateLinksResponse())

    async def PutDemands(
        self, request: pb.PutDemandsRequest, context: Context
    ) -> pb.PutDemandsResponse:
        reply = await self._service.put_demands(partial(requests.demands, request), request.wait)
        return responses.message_from(reply, pb.PutDemandsResponse())

    async def AddMeasurement(
        self, request: pb.AddMeasurementRequest, context: Context
    ) -> pb.AddMeasurementResponse:
        read = partial(requests.demands, request)
        reply = await self._service.add_measurement(read, request.wait)
        return responses.message_from(reply, pb.AddMeasurementResponse())

    async def GetDemands(
        self, request: pb.GetDemandsRequest, context: Context
    ) -> pb.GetDemandsResponse:
        return await self._service.read_demands(responses.demands)

    async def PutPairs(self, request: pb.PutPairsRequest, context: Context) -> pb.PutPairsResponse:
        read = partial(requests.pairs_document, request)
        reply = await self._service.put_pairs(read, request.wait)
        return responses.message_from(reply, pb.PutPairsResponse())

    async def GetPairs(self, request: pb.GetPairsRequest, context: Context) -> pb.GetPairsResponse:
        return await self._service.read_inputs(responses.pairs)

    async def PutClasses(
        self, request: pb.PutClassesRequest, context: Context
    ) -> pb.PutClassesResponse:
        read = partial(requests.classes_document, request)
        reply = await self._service.put_classes(read, request.wait)
        return responses.message_from(reply, pb.PutClassesResponse())

    async def GetClasses(
        self, request: pb.GetClassesRequest, context: Context
    ) -> pb.GetClassesResponse:
        revision, classes = self._service.classes()
        response = pb.GetClassesResponse(revision=revision)
        return responses.message_from(classes_to_document(classes), response)

    async def GetProtection(
        self, request: pb.GetProtectionRequest, context: Context
    ) -> pb.GetProtectionResponse:
        return responses.message_from(await self._service.protection(), pb.GetProtectionResponse())

    async def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> pb.GetPlanResponse:
        return pb.GetPlanResponse(plan=responses.summary(self._service.plan_summary()))

    async def ListSplits(
        self, request: pb.ListSplitsRequest, context: Context
    ) -> pb.ListSplitsResponse:
        return await self._service.list_splits(requests.page_query(request), responses.splits)

    async def ListPolicies(
        self, request: pb.ListPoliciesRequest, context: Context
    ) -> pb.ListPoliciesResponse:
        return await self._service.list_policies(
            requests.page_query(request),
            lambda page: responses.message_from(page, pb.ListPoliciesResponse()),
        )

    async def ListLinkLoads(
        self, request: pb.ListLinkLoadsRequest, context: Context
    ) -> pb.ListLinkLoadsResponse:
        return await self._service.link_loads(request.limit, responses.link_loads)

    async def ExportPlan(
        self, request: pb.ExportPlanRequest, context: Context
    ) -> AsyncIterator[pb.ExportPlanResponse]:
        async with self._service.export_plan() as (published, content):
            for piece in responses.pieces(content):
                yield pb.ExportPlanResponse(
                    revision=published.revision, plan_number=published.number, data=piece
                )

    async def WatchPlan(
        self, request: pb.WatchPlanRequest, context: Context
    ) -> AsyncIterator[pb.WatchPlanResponse]:
        scope = WatchScope(request.with_classes, request.with_admitted)
        with self._service.watch(
            request.instance_id, request.plan_number, request.revision, scope
        ) as updates:
            async for update in updates:
                yield responses.update_begin(update)
                while chunk := await self._service.next_chunk(update, responses.update_chunk):
                    yield chunk
                end = pb.UpdateEnd(
                    instance_id=self._service.instance_id,
                    revision=update.published.revision,
                    plan_number=update.published.number,
                )
                yield pb.WatchPlanResponse(end=end)

    async def EvaluateWhatIf(
        self, request: pb.EvaluateWhatIfRequest, context: Context
    ) -> pb.EvaluateWhatIfResponse:
        reply = await self._service.what_if(
            lambda: what_if_from_document(requests.strict_document(request))
        )
        return responses.message_from(reply, pb.EvaluateWhatIfResponse())

    async def ListSwitches(
        self, request: pb.ListSwitchesRequest, context: Context
    ) -> pb.ListSwitchesResponse:
        statuses = self._service.switch_statuses()
        return pb.ListSwitchesResponse(switches=map(responses.switch, statuses))

    async def ListModels(
        self, request: pb.ListModelsRequest, context: Context
    ) -> pb.ListModelsResponse:
        return pb.ListModelsResponse(store=responses.models(self._service.list_models()))

    async def GetModel(self, request: pb.GetModelRequest, context: Context) -> pb.GetModelResponse:
        described = self._service.describe_model(request.model)
        return pb.GetModelResponse(model=responses.model(described))

    async def AddModel(self, request: pb.AddModelRequest, context: Context) -> pb.AddModelResponse:
        described = await self._service.add_model(request.checkpoint)
        return pb.AddModelResponse(model=responses.model(described))

    async def RemoveModel(
        self, request: pb.RemoveModelRequest, context: Context
    ) -> pb.RemoveModelResponse:
        listing = await self._service.remove_model(request.model)
        return pb.RemoveModelResponse(store=responses.models(listing))

    async def ActivateModel(
        self, request: pb.ActivateModelRequest, context: Context
    ) -> pb.ActivateModelResponse:
        done = await self._service.activate_model(request.model, request.wait, force=request.force)
        return pb.ActivateModelResponse(activation=responses.activation(done))

    async def RollBackModel(
        self, request: pb.RollBackModelRequest, context: Context
    ) -> pb.RollBackModelResponse:
        done = await self._service.roll_back_model(request.wait)
        return pb.RollBackModelResponse(activation=responses.activation(done))
