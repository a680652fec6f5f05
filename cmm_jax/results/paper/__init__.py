"""The tables with which a study ends, as data and as a journal prints them."""
