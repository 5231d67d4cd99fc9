"""The embedded default: files or standard input in, SQLite state, JSON Lines out."""
