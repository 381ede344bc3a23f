"""The RPCs of geminet.v1.TrafficEngineeringService."""

from collections.abc import AsyncIterator
from functools import partial

from geminet.api.operations import Operations
from geminet.api.rpc import requests, responses
from geminet.api.rpc.interceptor import Context
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.operations.models import Activation
from geminet.daemon.operations.service import Service
from geminet.daemon.operations.splits import SplitsQuery
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceServicer


class Servicer(TrafficEngineeringServiceServicer):
    def __init__(self, service: Service) -> None:
        self._service = service

    async def _plan_if(self, wait: bool, revision: int) -> pb.PlanSummary | None:
        if not wait:
            return None
        return responses.summary((await self._service.plan_answering(revision)).summary())

    async def _acknowledge(self, activation: Activation, wait: bool) -> pb.Activation:
        published = await self._service.plan_after(activation) if wait else None
        plan = None if published is None else responses.summary(published.summary())
        return pb.Activation(**activation.summary(), plan=plan)

    async def PutTopology(
        self, request: pb.PutTopologyRequest, context: Context
    ) -> pb.PutTopologyResponse:
        revision, reading = await self._service.writes.put_topology(
            partial(requests.topology, request)
        )
        plan = await self._plan_if(request.wait, revision)
        assumed = reading.assumptions
        return pb.PutTopologyResponse(revision=revision, plan=plan, assumptions=assumed)

    async def GetTopology(
        self, request: pb.GetTopologyRequest, context: Context
    ) -> pb.GetTopologyResponse:
        return await self._service.read_inputs(
            partial(responses.topology, without_faults=request.without_faults)
        )

    async def UpdateLinks(
        self, request: pb.UpdateLinksRequest, context: Context
    ) -> pb.UpdateLinksResponse:
        revision = await self._service.writes.change_links(lambda: requests.link_changes(request))
        plan = await self._plan_if(request.wait, revision)
        not_stored = not self._service.is_stored(revision)
        return pb.UpdateLinksResponse(revision=revision, plan=plan, not_stored=not_stored)

    async def PutDemands(
        self, request: pb.PutDemandsRequest, context: Context
    ) -> pb.PutDemandsResponse:
        revision = await self._service.writes.put_demands(
            lambda topology: requests.demands(request, topology)
        )
        plan = await self._plan_if(request.wait, revision)
        return pb.PutDemandsResponse(revision=revision, plan=plan)

    async def AddMeasurement(
        self, request: pb.AddMeasurementRequest, context: Context
    ) -> pb.AddMeasurementResponse:
        revision = await self._service.writes.add_measurement(
            lambda topology: requests.demands(request, topology)
        )
        plan = await self._plan_if(request.wait, revision)
        return pb.AddMeasurementResponse(revision=revision, plan=plan)

    async def GetDemands(
        self, request: pb.GetDemandsRequest, context: Context
    ) -> pb.GetDemandsResponse:
        return await self._service.read_demands(responses.demands)

    async def PutPairs(self, request: pb.PutPairsRequest, context: Context) -> pb.PutPairsResponse:
        revision = await self._service.writes.put_pairs(lambda: requests.pairs_document(request))
        plan = await self._plan_if(request.wait, revision)
        return pb.PutPairsResponse(revision=revision, plan=plan)

    async def GetPairs(self, request: pb.GetPairsRequest, context: Context) -> pb.GetPairsResponse:
        return await self._service.read_inputs(responses.pairs)

    async def GetProtection(
        self, request: pb.GetProtectionRequest, context: Context
    ) -> pb.GetProtectionResponse:
        published, shares = await self._service.protection()
        return pb.GetProtectionResponse(
            revision=published.revision, plan_number=published.number, **vars(shares)
        )

    async def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> pb.GetPlanResponse:
        return pb.GetPlanResponse(plan=responses.summary(self._service.plan_in_force().summary()))

    async def ListSplits(
        self, request: pb.ListSplitsRequest, context: Context
    ) -> pb.ListSplitsResponse:
        query = SplitsQuery(
            source=request.source,
            target=request.target,
            page_size=request.page_size,
            page_token=request.page_token,
        )
        return await self._service.list_splits(query, responses.splits)

    async def ListLinkLoads(
        self, request: pb.ListLinkLoadsRequest, context: Context
    ) -> pb.ListLinkLoadsResponse:
        def encode(published: PublishedPlan) -> pb.ListLinkLoadsResponse:
            links = responses.link_loads(published.plan.busiest_links(request.limit or None))
            return pb.ListLinkLoadsResponse(
                revision=published.revision, plan_number=published.number, links=links
            )

        return await self._service.read_plan(encode)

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
        with self._service.watch(
            request.instance_id, request.plan_number, request.revision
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
        reply = await Operations(self._service).what_if(lambda: requests.strict_document(request))
        return responses.message_from(reply, pb.EvaluateWhatIfResponse())

    async def ListSwitches(
        self, request: pb.ListSwitchesRequest, context: Context
    ) -> pb.ListSwitchesResponse:
        statuses = self._service.switch_statuses()
        return pb.ListSwitchesResponse(switches=map(responses.switch, statuses))

    async def ListModels(
        self, request: pb.ListModelsRequest, context: Context
    ) -> pb.ListModelsResponse:
        return pb.ListModelsResponse(store=responses.models(self._service.models.listing()))

    async def GetModel(self, request: pb.GetModelRequest, context: Context) -> pb.GetModelResponse:
        described = self._service.models.describe(request.model)
        return pb.GetModelResponse(model=responses.model(described))

    async def AddModel(self, request: pb.AddModelRequest, context: Context) -> pb.AddModelResponse:
        described = await self._service.models.add(request.checkpoint)
        return pb.AddModelResponse(model=responses.model(described))

    async def RemoveModel(
        self, request: pb.RemoveModelRequest, context: Context
    ) -> pb.RemoveModelResponse:
        listing = await self._service.models.remove(request.model)
        return pb.RemoveModelResponse(store=responses.models(listing))

    async def ActivateModel(
        self, request: pb.ActivateModelRequest, context: Context
    ) -> pb.ActivateModelResponse:
        done = await self._service.models.activate(request.model, force=request.force)
        return pb.ActivateModelResponse(activation=await self._acknowledge(done, request.wait))

    async def RollBackModel(
        self, request: pb.RollBackModelRequest, context: Context
    ) -> pb.RollBackModelResponse:
        done = await self._service.models.roll_back()
        return pb.RollBackModelResponse(activation=await self._acknowledge(done, request.wait))
