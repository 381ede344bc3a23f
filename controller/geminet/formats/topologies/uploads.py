"""A topology file that was sent to the daemon."""

from dataclasses import dataclass

from geminet.errors import InputError
from geminet.formats.topologies.reading import Reading, read_source
from geminet.formats.topologies.source import Source
from geminet.formats.traffic.archives import unzipped

MAX_UPLOAD_BYTES = 32 * 2**20  # as sent, and once unpacked

_PARAMETERS = {"--format": "format", "--default-capacity": "default_capacity"}


@dataclass(frozen=True)
class TopologyUpload:
    data: bytes
    format: str | None = None
    default_capacity: str | None = None

    def read(self, fallback_capacity: float | None, discovering: bool = False) -> Reading:
        """The topology has nodes. Unless `discovering`, it has a capacity on every link."""
        if len(self.data) > MAX_UPLOAD_BYTES:
            raise InputError(f"is over the limit of {MAX_UPLOAD_BYTES // 2**20} MiB", "file")
        try:
            source = Source(unzipped(self.data, MAX_UPLOAD_BYTES), self.format or None)
            capacity = self.default_capacity or fallback_capacity
            reading = read_source(source, capacity, discovering=discovering)
            reading.require_nodes()
            if not discovering:
                reading.topology.require_capacities()
        except InputError as error:
            names = (name for option, name in _PARAMETERS.items() if option in error.reason)
            hint = "".join(f" (in a request: {name})" for name in names)
            raise InputError(error.reason + hint, error.field) from None
        return reading
