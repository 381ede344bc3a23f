"""`geminet serve`: the process around the daemon. Its settings, its log and its signals."""

import argparse
import asyncio
import logging
import os
import signal
from contextlib import ExitStack

from prometheus_client import disable_created_metrics

from geminet.cli.daemon.setting_arguments import add_settings, open_state
from geminet.cli.daemon.wiring import Daemon
from geminet.daemon.interpreter import tune_interpreter
from geminet.daemon.metrics import Metrics
from geminet.daemon.settings import SETTINGS, Settings, load_settings
from geminet.errors import InputError
from geminet.logs import LogWriter, log_event
from geminet.solver.device import check_device
from geminet.stages import compile_listeners

_LOG_FLUSH_SECONDS = 1
_OPEN = ExitStack()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, SETTINGS)


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(vars(arguments), os.environ)
    if settings.measure and not settings.openflow:
        raise InputError("reads the switches' counters, so it needs --openflow", "measure")
    if settings.discover and not (settings.openflow and settings.probe_interval):
        raise InputError("sends probes, so it needs --openflow and a --probe-interval", "discover")
    _check_companions(settings)
    check_device(settings.solve_options.device)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    metrics = Metrics()
    log = LogWriter(settings.log_format, metrics.dropped_log_lines.inc)
    log.install(settings.log_level)
    compile_listeners[:] = [lambda kernel: log_event("compiling", kernel=kernel)]
    tune_interpreter()
    status = 0
    try:
        asyncio.new_event_loop().run_until_complete(_serve(settings, metrics))
        log_event("stopped")
    except (InputError, OSError):
        raise
    except Exception as error:
        log_event("crashed", logging.CRITICAL, error=error)
        status = 1
    finally:
        log.finish(_LOG_FLUSH_SECONDS)
    # A normal exit would wait for threads inside the compiler or a kernel, which cannot be stopped.
    os._exit(status)


def _check_companions(settings: Settings) -> None:
    """Refuse a setting that lacks another, or cannot go with it."""
    needs = {
        "bgp": ("bgp_as", "bgp_id", "bgp_peer"),
        "bgp_peer": ("bgp",),
        "prometheus": ("prometheus_query",),
        "prometheus_query": ("prometheus",),
        "tls_client_cert": ("tls_client_ca",),
        "tls_client_key": ("tls_client_cert",),
    }
    for key, others in needs.items():
        missing = [SETTINGS[other].flag for other in others if not getattr(settings, other)]
        if getattr(settings, key) and missing:
            raise InputError(f"needs {' and '.join(missing)}", SETTINGS[key].flag)
    if settings.bgp and settings.discover:
        raise InputError("cannot go with --bgp, which learns the links itself", "--discover")
    both = [one for one in ("measure", "prometheus", "pmacct") if getattr(settings, one)]
    if len(both) > 1:
        reason = f"cannot go with --{both[0]}: each would replace the other's matrices"
        raise InputError(reason, f"--{both[1]}")


async def _serve(settings: Settings, metrics: Metrics) -> None:
    stop_asked = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop_asked.set)
    # Never closed: threads may still be writing, and what they have finished is durable.
    daemon = Daemon(settings, metrics, *_OPEN.enter_context(open_state(settings)))
    try:
        await daemon.start()
        await daemon.run_until(stop_asked)
        log_event("stopping")
    finally:
        await daemon.stop()
