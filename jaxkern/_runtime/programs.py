"""Releasing compiled programs before they use up the process's memory maps.

On a CPU each compiled kernel is mapped into memory by itself, and JAX keeps thousands of programs.
A fit on a new shape adds about 300 maps. Linux allows a process 65,530 by default, and XLA aborts
when it is refused one. So a loop over a few hundred shapes would crash.
"""

from pathlib import Path

import jax

_SHARE = 0.6  # Of the limit, at which the programs are released. It leaves room for large ones.
_GROWTH = 0.1  # They are released again only after this much more, in case the maps are another's.
_EVERY = 20  # New programs between counts, which take tens of milliseconds once maps are many.


def share_of_maps_in_use() -> float:
    """Zero where the system has no such limit, or does not tell."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


class Programs:
    """A count of the programs that the library has traced."""

    def __init__(self) -> None:
        self.new = 0  # Since the maps were last counted.
        self.left = 0.0  # The share of the maps that the last release left in use.

    def make_room(self) -> None:
        """Empty JAX's caches if the maps run short. What is needed again is compiled again."""
        if self.new < _EVERY:
            return
        self.new = 0
        if share_of_maps_in_use() > max(_SHARE, self.left + _GROWTH):
            jax.clear_caches()
            self.left = share_of_maps_in_use()


PROGRAMS = Programs()
