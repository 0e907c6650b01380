"""Gin files and bindings in, an experiment out. Nothing else knows gin."""
