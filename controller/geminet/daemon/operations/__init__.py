"""What clients can ask of the daemon, beside writing its inputs."""
