"""Plans as files and as stored bytes, and the rules that pairs are planned by."""
