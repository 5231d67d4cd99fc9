"""Messages on a topic or a socket: unpacking, decoding, encoding and their schemas."""
