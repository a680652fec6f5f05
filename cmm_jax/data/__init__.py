"""Files and tables in, integer codes out. Internal."""
