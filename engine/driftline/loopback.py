"""Telling this machine from others by name alone."""

import ipaddress


def is_loopback(host: str | None) -> bool:
    """Names are not resolved: whoever controls one can point it anywhere."""
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return (host or "").lower() == "localhost"
