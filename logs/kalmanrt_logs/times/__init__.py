"""A log's times, however they are written."""
