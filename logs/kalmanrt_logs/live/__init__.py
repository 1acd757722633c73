"""Sources whose messages arrive while the filter runs."""
