"""The demands in the files of planning tools."""

from geminet.formats.traffic.options import DemandFormat

FORMATS: tuple[DemandFormat, ...] = ()
