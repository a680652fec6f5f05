"""The posterior as an ArviZ container, and what can be read from one."""
