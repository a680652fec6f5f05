"""The search when some items are ordered: classes and traits in turn, judged by compiled EM."""
