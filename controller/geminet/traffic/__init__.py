"""Traffic over time: measurements, forecasts, gravity matrices, and doubts about a matrix."""
