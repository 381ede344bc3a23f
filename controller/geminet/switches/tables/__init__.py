"""What switches should hold for a plan: tunnels, groups and flows, as plain data."""
