"""Which later groups read each atom, and what follows for how to lay it out."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from kalmanrt_compiler.onnx_graph.scalars import WIDE, Circuit, Sum

NARROWEST_PART = 20  # picking fewer columns with a product costs less than a Split


class Uses:
    def __init__(self, circuit: Circuit, groups: list[list[int]], outputs: list[Sum]) -> None:
        self._readers: defaultdict[int, list[int]] = defaultdict(list)
        self._feeds_layer: set[int] = set()
        self._end = len(groups)  # the place of the outputs
        readings = [[value for atom in group for value in circuit.atoms[atom].operands] for group in groups]
        for index, sums in enumerate([*readings, outputs]):
            for atom in set().union(*(value.terms for value in sums)):
                self._readers[atom].append(index)
            self._feeds_layer.update(*(value.terms for value in sums if len(value.terms) > WIDE))

    def is_worth_carrying(self, atom: int, index: int, farthest: int) -> bool:
        """It is read after the group at `index`, and is not part of a network's layer, which is best left whole.

        One that only the outputs read is carried over `farthest` groups at most.
        """
        following = next((reader for reader in self._readers[atom] if reader > index), None)
        if following is None or atom in self._feeds_layer:
            return False
        return following < self._end or following - index <= farthest

    def parts(self, group: list[int]) -> list[list[int]]:
        """`group`, parted if wide stretches of it go to different readers, as a GRU's two gates do."""
        by_readers: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
        for atom in group:
            by_readers[tuple(self._readers[atom])].append(atom)
        parts = list(by_readers.values())
        return parts if min(map(len, parts)) >= NARROWEST_PART else [group]

    def stretches(self, atoms: Sequence[int]) -> list[int]:
        """The widths into which to cut an input, so that each wide stretch with the same readers stands alone."""
        runs = [len(list(run)) for _, run in groupby(atoms, self._readers.__getitem__)]
        by_width = groupby(runs, lambda width: width >= NARROWEST_PART)
        return [width for is_wide, widths in by_width for width in (widths if is_wide else [sum(widths)])]
