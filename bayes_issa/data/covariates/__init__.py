"""The table of steps, and each kind of a formula's inputs."""
