"""Commands that act on files of topologies and traffic."""
