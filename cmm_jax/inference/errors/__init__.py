"""The rows' scores and their information, and the standard errors that come from them."""
