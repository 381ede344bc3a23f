"""The RPCs of geminet.v1.OperatorService."""

from collections.abc import AsyncIterator

from geminet.api.requests import ModeChoice, NewDrain, RollbackChoice, SweepChoice
from geminet.api.rpc.interceptor import Context
from geminet.api.rpc.requests import choice
from geminet.api.rpc.responses import message_from, pieces
from geminet.daemon.operations.service import Service
from geminet.v1 import operator_pb2 as pb
from geminet.v1.operator_pb2_grpc import OperatorServiceServicer


class OperatorServicer(OperatorServiceServicer):
    """Translates the operator's RPCs into calls of the service."""

    def __init__(self, service: Service) -> None:
        self._service = service

    async def GetStatus(
        self, request: pb.GetStatusRequest, context: Context
    ) -> pb.GetStatusResponse:
        return message_from(await self._service.status(), pb.GetStatusResponse())

    async def ListBottlenecks(
        self, request: pb.ListBottlenecksRequest, context: Context
    ) -> pb.ListBottlenecksResponse:
        return message_from(await self._service.bottlenecks(), pb.ListBottlenecksResponse())

    async def GetLinkTraffic(
        self, request: pb.GetLinkTrafficRequest, context: Context
    ) -> pb.GetLinkTrafficResponse:
        reply = await self._service.link_traffic(request.source, request.target, request.limit)
        return message_from(reply, pb.GetLinkTrafficResponse())

    async def ListPlans(
        self, request: pb.ListPlansRequest, context: Context
    ) -> pb.ListPlansResponse:
        return message_from(self._service.list_plans(request.limit), pb.ListPlansResponse())

    async def ComparePlans(
        self, request: pb.ComparePlansRequest, context: Context
    ) -> pb.ComparePlansResponse:
        reply = await self._service.compare_plans(request.before, request.after, request.limit)
        return message_from(reply, pb.ComparePlansResponse())

    async def RollBackPlan(
        self, request: pb.RollBackPlanRequest, context: Context
    ) -> pb.RollBackPlanResponse:
        order = choice(request, RollbackChoice).order()
        reply = await self._service.roll_back_plan(order, request.wait)
        return message_from(reply, pb.RollBackPlanResponse())

    async def SetMode(self, request: pb.SetModeRequest, context: Context) -> pb.SetModeResponse:
        reply = await self._service.set_mode(choice(request, ModeChoice).mode, request.wait)
        return message_from(reply, pb.SetModeResponse())

    async def ListDrains(
        self, request: pb.ListDrainsRequest, context: Context
    ) -> pb.ListDrainsResponse:
        return message_from(await self._service.drains(), pb.ListDrainsResponse())

    async def AddDrain(self, request: pb.AddDrainRequest, context: Context) -> pb.AddDrainResponse:
        reply = await self._service.add_drain(choice(request, NewDrain).request(), request.wait)
        return message_from(reply, pb.AddDrainResponse())

    async def RemoveDrain(
        self, request: pb.RemoveDrainRequest, context: Context
    ) -> pb.RemoveDrainResponse:
        reply = await self._service.remove_drain(request.id, request.wait)
        return message_from(reply, pb.RemoveDrainResponse())

    async def StartFailureSweep(
        self, request: pb.StartFailureSweepRequest, context: Context
    ) -> pb.StartFailureSweepResponse:
        report = await self._service.start_failure_sweep(choice(request, SweepChoice).kinds)
        return message_from({"sweep": report}, pb.StartFailureSweepResponse())

    async def GetFailureSweep(
        self, request: pb.GetFailureSweepRequest, context: Context
    ) -> pb.GetFailureSweepResponse:
        report = self._service.failure_sweep(request.limit)
        return message_from({"sweep": report}, pb.GetFailureSweepResponse())

    async def CancelFailureSweep(
        self, request: pb.CancelFailureSweepRequest, context: Context
    ) -> pb.CancelFailureSweepResponse:
        report = self._service.cancel_failure_sweep()
        return message_from({"sweep": report}, pb.CancelFailureSweepResponse())

    async def ListEvents(
        self, request: pb.ListEventsRequest, context: Context
    ) -> pb.ListEventsResponse:
        reply = self._service.history(
            request.limit, request.before, request.skip_traffic, request.only_orders
        )
        return message_from(reply, pb.ListEventsResponse())

    async def ConfirmUpdate(
        self, request: pb.ConfirmUpdateRequest, context: Context
    ) -> pb.ConfirmUpdateResponse:
        reply = await self._service.confirm_update(request.id, request.wait)
        return message_from(reply.model_dump(exclude_unset=True), pb.ConfirmUpdateResponse())

    async def DiscardUpdate(
        self, request: pb.DiscardUpdateRequest, context: Context
    ) -> pb.DiscardUpdateResponse:
        await self._service.discard_update(request.id)
        return pb.DiscardUpdateResponse()

    async def ExportBackup(
        self, request: pb.ExportBackupRequest, context: Context
    ) -> AsyncIterator[pb.ExportBackupResponse]:
        async with self._service.backup() as (revision, content):
            for piece in pieces(content):
                yield pb.ExportBackupResponse(revision=revision, data=piece)
