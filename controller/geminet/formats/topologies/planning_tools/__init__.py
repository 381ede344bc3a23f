"""The files of planning tools and of research data sets."""

from geminet.formats.topologies.planning_tools.pyntm import PYNTM
from geminet.formats.topologies.planning_tools.repetita import REPETITA
from geminet.formats.topologies.planning_tools.roadef import ROADEF
from geminet.formats.topologies.planning_tools.sndlib import SNDLIB, SNDLIB_XML
from geminet.formats.topologies.planning_tools.totem import TOTEM

FORMATS = (PYNTM, SNDLIB, SNDLIB_XML, REPETITA, TOTEM, ROADEF)
