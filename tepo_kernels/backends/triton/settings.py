"""These launch settings are fixed, so nothing autotunes. No size or address is specialised on, so nothing recompiles.

A *lane* is one thread, and a *vector* is the 16 bytes that it takes with one load.
"""

LANES = 256  # So many share a row.
UNROLL = 4  # Each has so many loads in flight.

# One pass reads a row twice, and the second read should come from L2. That holds one long row for each SM, and not
# two, so a program takes as many lanes as fill an SM's registers.
ONE_PASS_LANES = 1024

SUM_LANES = 128  # With one vector each, these span most heads' rows.
CHOSEN_LANES = 64  # Each takes one of a row's chosen ids at a time.


def one_pass_unroll(has_a_softcap: bool, has_narrow_loads: bool) -> int:
    """Each of these needs more registers than so many lanes leave."""
    unroll = UNROLL
    if has_a_softcap:
        unroll //= 2
    if has_narrow_loads:
        unroll //= 2
    return unroll


def pair_unroll(has_a_softcap: bool, has_narrow_loads: bool) -> int:
    """Returns the loads in flight for each side of a divergence. Again, each of these needs more registers."""
    return max(UNROLL // (4 if has_a_softcap or has_narrow_loads else 2), 1)
