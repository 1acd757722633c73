"""Filters. Each is one pure, batched step; `registry` lists them."""
