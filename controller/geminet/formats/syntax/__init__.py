"""The syntaxes that readers of topologies and of traffic share: text, JSON, XML and tables."""
