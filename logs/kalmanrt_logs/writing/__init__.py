"""Writing estimates: as CSV, as a track for a map, to a broker, or into a frame."""
