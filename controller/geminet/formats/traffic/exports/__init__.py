"""What collectors and dashboards export."""

from geminet.formats.traffic.exports.grafana import GRAFANA
from geminet.formats.traffic.exports.influxdb import INFLUXDB
from geminet.formats.traffic.exports.pmacct import PMACCT
from geminet.formats.traffic.exports.prometheus import PROMETHEUS
from geminet.formats.traffic.options import DemandFormat

FORMATS: tuple[DemandFormat, ...] = (PROMETHEUS, PMACCT, INFLUXDB, GRAFANA)
