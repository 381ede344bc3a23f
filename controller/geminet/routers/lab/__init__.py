"""Stand-ins for routers, and a real GoBGP between them and the daemon."""
