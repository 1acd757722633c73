"""Building a batch × k tensor of sums from the tensors that hold their atoms, in the cheapest way."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.onnx_graph.nodes import CONCAT, CONCAT_PART, GATHERED_VALUE, NARROWEST, Nodes
from kalmanrt_compiler.onnx_graph.scalars import Sum
from kalmanrt_compiler.onnx_graph.uses import NARROWEST_PART

_NOTHING = Sum({})
_CLASS_COST = 4  # the nodes that one more class of sums takes


@dataclass(frozen=True, eq=False)
class Block:
    """A batch × k tensor of atoms."""

    name: str
    atoms: tuple[int, ...]
    may_hold_nan: bool = False  # a product would spread the NaN, even where its weight is zero

    @cached_property
    def columns(self) -> dict[int, int]:
        return {atom: column for column, atom in enumerate(self.atoms)}


class Way(NamedTuple):
    cost: float
    build: Callable[[], str]


class Vectors:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._blocks: list[Block] = []
        self._homes: dict[int, int] = {}  # atom → position in `_blocks`
        self._joined: list[Block] = []

    def hold(self, block: Block) -> None:
        """Make `block` the place to find its atoms."""
        self._homes |= dict.fromkeys(block.atoms, len(self._blocks))
        self._blocks.append(block)

    def hold_in_parts(self, block: Block, widths: list[int]) -> None:
        atoms = iter(block.atoms)
        for name, width in zip(self._nodes.split(block.name, widths), widths, strict=True):
            self.hold(Block(name, tuple(islice(atoms, width))))
        self._joined.append(block)

    def residents(self, vector: Sequence[Sum]) -> list[int]:
        """The atoms that could join `vector` without its needing another source."""
        sources = (block for block in self.sources(vector) if not block.may_hold_nan)
        return [atom for block in sources for atom in block.atoms if self._blocks[self._homes[atom]] is block]

    def build(self, *vectors: Sequence[Sum]) -> list[str]:
        """A tensor for each vector. They are planned together, as they can share one Concat."""
        distinct = {tuple(value.key for value in vector): vector for vector in vectors}
        apart = [self._apart(vector) for vector in distinct.values()]
        scattered = [vector for vector in distinct.values() if len(self.sources(vector)) > 1]
        parts = self.sources([value for vector in scattered for value in vector])
        ways = apart
        if parts:
            atoms = tuple(atom for part in parts for atom in part.atoms)
            joined = Block(f"joined_{len(self._joined)}", atoms, any(part.may_hold_nan for part in parts))
            together = [
                min([way, *self._from_one(vector, joined)], key=_cost)
                for vector, way in zip(distinct.values(), apart, strict=True)
            ]
            if CONCAT + CONCAT_PART * len(parts) + sum(map(_cost, together)) < sum(map(_cost, apart)):
                self._nodes.rename(self._nodes.add("Concat", *(part.name for part in parts), axis=1), joined.name)
                self._joined.append(joined)
                ways = together
        built = {key: way.build() for key, way in zip(distinct, ways, strict=True)}
        return [built[tuple(value.key for value in vector)] for vector in vectors]

    def locate(self, vector: Sequence[Sum]) -> tuple[str, list[int]]:
        """A tensor that holds all of `vector`, and the column of each sum."""
        sources, atoms = self.sources(vector), [value.atom for value in vector if value.atom is not None]
        if len(sources) == 1 and len(atoms) == len(vector):
            return sources[0].name, [sources[0].columns[atom] for atom in atoms]
        return self.build_batched(vector), list(range(len(vector)))

    def build_batched(self, vector: Sequence[Sum]) -> str:
        """As `build`, but a constant vector too gets a batch axis: as a product of an input with zeros."""
        if self.sources(vector):
            return self.build(vector)[0]
        block = next(block for block in self._blocks if not block.may_hold_nan)
        zeros, offsets = np.zeros((len(block.atoms), len(vector))), [value.offset for value in vector]
        return self._nodes.add("Gemm", block.name, self._nodes.numbers(zeros), self._nodes.numbers(offsets))

    def build_in_pieces(self, vector: Sequence[Sum]) -> str:
        """As `build_batched`, but a wide block that `vector` holds whole is joined on, not multiplied."""
        atoms = tuple(value.atom for value in vector)
        wide = [block for block in (*self._joined, *self._blocks) if len(block.atoms) >= NARROWEST_PART]
        pieces, start, index = [], 0, 0
        while index < len(vector):
            block = next((b for b in wide if atoms[index : index + len(b.atoms)] == b.atoms), None)
            if block is None:
                index += 1
                continue
            pieces += [self.build_batched(vector[start:index]), block.name] if index > start else [block.name]
            start = index = index + len(block.atoms)
        pieces += [self.build_batched(vector[start:])] if start < len(vector) else []
        return self._nodes.add("Concat", *pieces, axis=1) if start else pieces[0]

    def sources(self, vector: Sequence[Sum]) -> list[Block]:
        atoms = set().union(*(value.terms for value in vector))
        return [self._blocks[home] for home in sorted({self._homes[atom] for atom in atoms})]

    def _apart(self, vector: Sequence[Sum]) -> Way:
        """The cheapest way that needs no new Concat."""
        sources = self.sources(vector)
        if not sources:
            return Way(0, lambda: self._nodes.numbers([value.offset for value in vector]))
        ways = self._from_one(vector, sources[0]) if len(sources) == 1 else [self._products(vector, sources)]
        for joined in self._joined if len(sources) > 1 else []:
            rest = [source for source in sources if not source.columns.keys() <= joined.columns.keys()]
            if not rest:
                ways += self._from_one(vector, joined)
            elif len(rest) < len(sources) - 1:
                ways.append(self._products(vector, [joined, *rest]))
        return min(ways, key=_cost)

    def _from_one(self, vector: Sequence[Sum], block: Block) -> list[Way]:
        if not all(value.terms.keys() <= block.columns.keys() for value in vector):
            return []
        ways = [self._products(vector, [block]), self._gathers(vector, block)]
        return [*ways, self._by_length(vector, block)] if self._nodes.is_large else ways

    def _by_length(self, vector: Sequence[Sum], block: Block) -> Way:
        """Sums of like length are built together, so that a few long ones do not make all the others dear."""
        nodes, classes = self._nodes, defaultdict[int, list[Sum]](list)
        for value in {value.key: value for value in vector}.values():
            classes[max(len(value.terms) - 1, 0).bit_length()].append(value)
        parts: list[list[Sum]] = []
        for power in sorted(classes, reverse=True):
            padding = (
                len(classes[power]) * (max(len(value.terms) for value in parts[-1]) - 2**power) if parts else np.inf
            )
            if padding * GATHERED_VALUE < _CLASS_COST:
                parts[-1] += classes[power]
            else:
                parts.append(classes[power])
        if len(parts) == 1 or not any(value.terms for value in parts[-1]):
            return Way(np.inf, str)
        ways = [min(self._products(part, [block]), self._gathers(part, block), key=_cost) for part in parts]

        def build() -> str:
            indices = {value.key: index for index, value in enumerate(value for part in parts for value in part)}
            joined = nodes.add("Concat", *(way.build() for way in ways), axis=1)
            return nodes.add("Gather", joined, nodes.indices([indices[value.key] for value in vector]), axis=1)

        return Way(sum(map(_cost, ways)) + CONCAT + 1.2 + GATHERED_VALUE * len(vector), build)

    def _products(self, vector: Sequence[Sum], blocks: list[Block]) -> Way:
        """One Gemm for each block, each adding to the one before. A block that is added whole needs none."""
        nodes = self._nodes
        offsets = np.array([value.offset for value in vector])
        shares = self._shares(vector, blocks)
        signs = {block: sign for block in blocks if (sign := _taken_whole(shares[block], block))}
        multiplied = [block for block in blocks if block not in signs]
        plans = [_narrowing(shares[block], block, nodes.multiply_add) for block in multiplied]
        # Gemm's third operand is free: it takes the offsets, or else one whole block.
        free = None if offsets.any() else max(signs, key=signs.__getitem__, default=None)
        if free and signs[free] < 0 and not multiplied:
            free = None

        def build() -> str:
            total, sign = (free.name, signs[free]) if free else (None, 1.0)
            if not free and (offsets.any() or not multiplied):
                total = nodes.numbers(offsets)
            for block, (_, columns) in zip(multiplied, plans, strict=True):
                name, matrix = block.name, _matrix(shares[block], block)
                if columns is not None:
                    name, matrix = nodes.add("Gather", name, nodes.indices(columns), axis=1), matrix[columns]
                extra, beta = ([total], {"beta": sign} if sign != 1 else {}) if total else ([], {})
                total, sign = nodes.add("Gemm", name, nodes.numbers(matrix), *extra, prefix="", **beta), 1
            assert total is not None
            for block in signs:
                if block is not free:
                    total = nodes.add("Add" if signs[block] > 0 else "Sub", total, block.name)
            return total

        cost = len(blocks) - bool(free) + sum(work for work, _ in plans)
        return Way(np.inf if any(block.may_hold_nan for block in multiplied) else cost, build)

    def _shares(self, vector: Sequence[Sum], blocks: list[Block]) -> dict[Block, list[Sum]]:
        """The part of `vector` that each block gives. An atom that several hold comes from the last."""
        if len(blocks) == 1:
            return {blocks[0]: list(vector)}
        givers = {atom: block for block in blocks for atom in block.atoms}
        shares = {block: [_NOTHING] * len(vector) for block in blocks}
        for index, value in enumerate(vector):
            for atom, weight in value.terms.items():
                if (share := shares[givers[atom]])[index] is _NOTHING:
                    share[index] = Sum({})
                share[index].terms[atom] = weight
        return shares

    def _gathers(self, vector: Sequence[Sum], block: Block) -> Way:
        """Pick out each distinct sum's atoms, weight and add them, then repeat the results. Suits sparse maps."""
        nodes = self._nodes
        distinct = list({value.key: value for value in vector}.values())
        longest = max(len(value.terms) for value in distinct)
        if longest == 1:
            distinct = list(vector)
        is_weighted = any(len(v.terms) < longest or set(v.terms.values()) != {1} for v in distinct)
        has_offsets = any(value.offset for value in distinct)
        is_repeated = len(distinct) < len(vector)

        def build() -> str:
            columns, weights = (np.zeros((len(distinct), longest), np.int64), np.zeros((len(distinct), longest)))
            for row, value in enumerate(distinct):
                columns[row, : len(value.terms)] = [block.columns[atom] for atom in value.terms]
                weights[row, : len(value.terms)] = list(value.terms.values())
            shape = columns.shape if longest > 1 else -1
            result = nodes.add("Gather", block.name, nodes.indices(columns.reshape(shape)), axis=1)
            if is_weighted:
                result = nodes.add("Mul", result, nodes.numbers(weights.reshape(shape)))
            if longest > 1:
                result = nodes.add("ReduceSum", result, nodes.integers([2]), keepdims=0)
            if has_offsets:
                result = nodes.add("Add", result, nodes.numbers([value.offset for value in distinct]))
            if is_repeated:
                indices = {value.key: index for index, value in enumerate(distinct)}
                result = nodes.add("Gather", result, nodes.indices([indices[v.key] for v in vector]), axis=1)
            return result

        count = 1.2 + is_weighted + 2 * (longest > 1) + has_offsets + is_repeated
        cost = count + GATHERED_VALUE * (len(distinct) * longest + is_repeated * len(vector))
        return Way(np.inf if block.may_hold_nan and is_weighted else cost, build)


def _cost(way: Way) -> float:
    return way.cost


def _taken_whole(vector: Sequence[Sum], block: Block) -> float:
    """1 or −1 if each sum takes just the block's atom in its own column, with that weight. Else 0."""
    sign = vector[0].terms.get(block.atoms[0], 0.0)
    if len(vector) != len(block.atoms) or abs(sign) != 1:
        return 0.0
    for value, atom in zip(vector, block.atoms, strict=True):
        if value.terms.get(atom) != sign or len(value.terms) > 1:
            return 0.0
    return sign


def _narrowing(vector: Sequence[Sum], block: Block, multiply_add: float) -> tuple[float, list[int] | None]:
    """The cost of the arithmetic, and the columns to gather first if a product with the rest costs more."""
    atoms = set().union(*(value.terms for value in vector))
    used = sorted(block.columns[atom] for atom in atoms)
    per_column = multiply_add * max(len(vector), NARROWEST)
    whole, narrowed = per_column * len(block.atoms), 1.2 + (per_column + GATHERED_VALUE) * len(used)
    return (narrowed, used) if narrowed < whole else (whole, None)


def _matrix(vector: Sequence[Sum], block: Block) -> NDArray[np.float64]:
    matrix = np.zeros((len(block.atoms), len(vector)))
    for column, value in enumerate(vector):
        matrix[[block.columns[atom] for atom in value.terms], column] = list(value.terms.values())
    return matrix
