"""Reading any log as blocks of readings, with warnings of what may be misread."""
