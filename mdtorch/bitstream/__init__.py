"""Bytes only: the container, range coding, the erasure code and JPEG 2000 packets."""
