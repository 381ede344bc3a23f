"""Readers of topologies, one module a format. `reading` lists them and picks one."""
