"""Readers of recordings. Each gives groups of timed fields, and imports its library only when it is used."""
