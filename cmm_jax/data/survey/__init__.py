"""The conventions of surveys: header rows, metadata, scales, gap codes, tick boxes and multiple choice."""
