"""Stored fits. docs/storage.md describes the format."""
