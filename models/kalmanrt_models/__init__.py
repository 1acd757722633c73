"""Systems, filters and their training, in torch."""
