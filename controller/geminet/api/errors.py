"""Turns whatever a request raised into a refusal, the same way for both APIs."""

import logging

from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError
from geminet.learning.store import UnknownModel
from geminet.logs import log_event


def refusal_for(error: Exception, api: str, metrics: Metrics) -> Refusal:
    """Also counts and logs it. An error that was not raised on purpose stays in the log."""
    if isinstance(error, Refusal):
        refusal = error
    elif isinstance(error, InputError):
        reason = Reason.NOT_FOUND if isinstance(error, UnknownModel) else Reason.INVALID_INPUT
        refusal = Refusal(reason, str(error), field=error.field)
    else:
        log_event("request_failed", logging.ERROR, error=error, api=api)
        refusal = Refusal(Reason.INTERNAL, "the daemon failed to answer; its log has the cause")
    metrics.refused.labels(api, refusal.reason).inc()
    log_event("refused", logging.DEBUG, api=api, reason=refusal.reason, detail=str(refusal))
    return refusal
