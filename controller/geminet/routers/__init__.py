"""Routers: their topology by BGP-LS, their traffic from collectors, and SR policies for them."""
