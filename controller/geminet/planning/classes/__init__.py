"""Classes of traffic in strict order of priority: their plans, bounds and own limits."""
