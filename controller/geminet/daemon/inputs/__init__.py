"""What the daemon has been told: the snapshot, its one owner, and the ways to change it."""
