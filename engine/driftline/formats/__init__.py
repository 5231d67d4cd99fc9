"""Between bytes and columns: messages, tables and times."""
