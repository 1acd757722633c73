"""Map files, which turn the fields of a recording into the columns of a log."""
