"""A first guess at a map, from the standard messages, and from what the system file says of its inputs."""
