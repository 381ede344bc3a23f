"""Checks that a backup would serve, before anything relies on it."""

from geminet.daemon.inputs.journal import events_from
from geminet.daemon.inputs.store import inputs_from
from geminet.daemon.loop.plan_store import Kept, kept_from
from geminet.storage.backup import Contents
from geminet.storage.record_store import decoding


def revision_of(contents: Contents, place: object) -> int:
    """Return a backup's revision, after decoding every record as a daemon would."""
    with decoding(place):
        kept_from(contents["plan"], Kept(None, {}))
        events_from(contents["history"])
        return inputs_from(contents["state"]).revision if contents["state"] else 0
