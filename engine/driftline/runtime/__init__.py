"""The synchronous pipeline that every entry point drives, and the interface to connectors."""
