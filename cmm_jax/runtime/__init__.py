"""Devices, threads, hosts, padded shapes, memory, progress, compiled code and atomic writes."""
