"""The search when some items are ordered or measured: classes and blocks in turn, judged by compiled EM."""
