"""The embedded default: files, standard input or HTTP posts in, SQLite state, JSON Lines out."""
