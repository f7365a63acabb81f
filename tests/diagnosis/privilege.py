"""Lets a test that runs as root meet a file's mode as any other user would."""

import ctypes
import os

_OVERRIDING_MODES = 1, 2  # CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH
_PR_CAPBSET_DROP = 24
_CAPABILITY_VERSION_3 = 0x20080522


def be_bound_by_modes():
    """For this process, and for the programs that it starts."""
    if os.geteuid() != 0:
        return
    libc = ctypes.CDLL(None)
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0
    for capability in _OVERRIDING_MODES:
        assert libc.prctl(_PR_CAPBSET_DROP, capability, 0, 0, 0) == 0
        for kind in range(3):  # effective, permitted and inheritable
            sets[kind] &= ~(1 << capability)
    assert libc.capset(header, sets) == 0
