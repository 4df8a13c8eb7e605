"""From a request to a map with its band, by either engine."""
