"""The edge of the network: a gateway for ordinary hosts and routers."""
