"""What collectors and dashboards export."""

from geminet.formats.traffic.options import DemandFormat

FORMATS: tuple[DemandFormat, ...] = ()
