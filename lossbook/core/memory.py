"""Hands freed memory back to the system."""

import ctypes
from contextlib import suppress

import pyarrow as pa


def release_unused() -> None:
    """Allocators keep what each thread has freed, which on a large book comes to gigabytes."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
