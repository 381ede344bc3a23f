"""Questions about a plan: what-ifs, failures, bottlenecks and differences."""
