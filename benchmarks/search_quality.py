"""The fast solver's mean value on large surfaces, as a share of that of a search with 256 starts.

python -m benchmarks.search_quality
"""

from itertools import product

from benchmarks.rows import Row, at_least, print_rows
from tests.support.large_surfaces import SURFACES, share_of_many_starts
from tests.support.many_starts import GEOMETRIES

STATES, BLOCKS, BLOCK_STATES = 20, 2, 20


def against_many_starts() -> list[Row]:
    """Each row is the worst of both geometries and three kinds of surface."""
    rows = []
    for elements, (count, size) in product((256, 1024), ((STATES, 1), (BLOCKS, BLOCK_STATES))):
        worst = min(
            share_of_many_starts(geometry, elements, surface, count, size)
            for geometry, surface in product(GEOMETRIES, SURFACES.values())
        )
        kind = "dynamic" if size == 1 else "one-time"
        rows.append(at_least(f"Mean value / many starts, N = {elements}, {kind}", 0.999, worst))
    return rows


if __name__ == "__main__":
    print_rows(against_many_starts())
