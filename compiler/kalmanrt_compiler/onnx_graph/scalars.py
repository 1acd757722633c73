"""A computation as scalars: weighted sums of atoms, each atom an input or a nonlinear operation on sums."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.matrices import Matrix

Source = int | NDArray[np.float64]  # of a whole matrix: its atom, or its constant entries
WIDE = 16  # a sum of more terms than this is a network layer's output
_SHORT = 6  # terms
_FOLDING_SLACK = 256  # the multiply-adds that are worth spending to save a node


class Sum:
    """offset + Σ weight × atom. Never changed once made."""

    def __init__(self, terms: dict[int, float], offset: float = 0.0) -> None:
        self.terms = terms
        self.offset = offset

    @cached_property
    def key(self) -> Hashable:
        """Equal keys mean equal sums."""
        if len(self.terms) > 4 * WIDE:
            return self  # too long to compare, and unlikely to be built twice
        return frozenset(self.terms.items()), "nan" if math.isnan(self.offset) else self.offset

    @property
    def atom(self) -> int | None:
        """The atom, if the sum is nothing else."""
        if len(self.terms) == 1 and self.offset == 0:
            ((atom, weight),) = self.terms.items()
            return atom if weight == 1 else None
        return None


def constant(value: float) -> Sum:
    return Sum({}, value)


def weighted(parts: Iterable[tuple[float, Sum]], offset: float = 0.0) -> Sum:
    terms: dict[int, float] = {}
    for factor, part in parts:
        offset += factor * part.offset
        for atom, weight in part.terms.items():
            terms[atom] = terms.get(atom, 0.0) + factor * weight
    return Sum({atom: weight for atom, weight in terms.items() if weight}, offset)


def _unscaled(value: Sum) -> tuple[float, Sum]:
    """A short sum as ±2ᵏ times another, which is exact. Products that differ only by that are then made once."""
    weight = value.terms[min(value.terms)]
    if len(value.terms) > _SHORT or value.offset or weight == 1:
        return 1.0, value
    factor = weight if abs(weight) in (0.125, 0.25, 0.5, 1, 2, 4, 8) else math.copysign(1, weight)
    return factor, weighted([(1 / factor, value)])


class Atom(NamedTuple):
    # An element-wise ONNX operator, or one of:
    #   input;  pin(x) = x;  absent(x) = 1 for NaN, else 0;  present(x) = 0 for NaN, else x;
    #   hide(flag, x) = NaN where the flag is 0, else x;  rough Atan, rough Erf: to float32's precision;
    #   for whole matrices: pack, matrix N, kept N, parts N
    kind: str
    operands: tuple[Sum, ...]


_ON_CONSTANTS = {
    "Abs": np.abs, "Acos": np.arccos, "Asin": np.arcsin, "Asinh": np.arcsinh, "Atan": np.arctan, "Cos": np.cos,
    "Exp": np.exp, "Floor": np.floor, "Log": np.log, "Max": np.maximum, "Pow": np.power, "Sign": np.sign,
    "Sin": np.sin, "Sqrt": np.sqrt, "Tan": np.tan, "Tanh": np.tanh, "Erf": math.erf, "Greater": np.greater,
    "Relu": lambda x: max(x, 0), "Sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
}  # fmt: skip


class Circuit:
    """The atoms, each made once however often it is asked for."""

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self._made: dict[Hashable, Sum] = {}
        self.matrices: dict[int, tuple[Matrix, Sequence[Source]]] = {}  # by atom
        self.parts: dict[int, tuple[int, ...]] = {}  # each matrix's entries, once one is asked for

    def input(self) -> Sum:
        return self._new(Atom("input", ()))

    def apply(self, kind: str, *operands: Sum) -> Sum:
        if kind in _ON_CONSTANTS and not any(operand.terms for operand in operands):
            return constant(float(_ON_CONSTANTS[kind](*(operand.offset for operand in operands))))  # type: ignore[operator]
        keys = [operand.key for operand in operands]
        key = (kind, frozenset(keys) if kind == "Mul" else tuple(keys))
        if key not in self._made:
            self._made[key] = self._new(Atom(kind, operands))
        return self._made[key]

    def _new(self, atom: Atom) -> Sum:
        self.atoms.append(atom)
        return Sum({len(self.atoms) - 1: 1.0})

    def pack(self, matrix: Matrix, values: Sequence[Sum]) -> Source:
        if not any(value.terms for value in values):
            return np.reshape([value.offset for value in values], matrix[1:])
        self._new(Atom("pack", tuple(values)))
        self.matrices[len(self.atoms) - 1] = matrix, ()
        return len(self.atoms) - 1

    def operate(self, matrix: Matrix, sources: Sequence[Source]) -> Source:
        """Each has a kind of its own, and so a group; but those that are kept together share one."""
        kind = f"kept {sources[1]}" if matrix.operator == "kept" else f"matrix {len(self.atoms)}"
        self._new(Atom(kind, tuple(Sum({source: 1.0}) for source in sources if isinstance(source, int))))
        self.matrices[len(self.atoms) - 1] = matrix, sources
        return len(self.atoms) - 1

    def entry(self, source: Source, index: int) -> Sum:
        if not isinstance(source, int):
            return constant(float(source.flat[index]))
        if self.atoms[source].kind == "pack":
            return self.atoms[source].operands[index]
        if source not in self.parts:
            (_, rows, columns), first = self.matrices[source][0], len(self.atoms)
            self.atoms += [Atom(f"parts {source}", (Sum({source: 1.0}),))] * (rows * columns)
            self.parts[source] = tuple(range(first, len(self.atoms)))
        return Sum({self.parts[source][index]: 1.0})

    def pin(self, value: Sum) -> Sum:
        """`value` as an atom, so that it is computed once rather than written out in later sums."""
        return value if not value.terms or value.atom is not None else self.apply("pin", value)

    def pinned_already(self, value: Sum) -> Sum | None:
        return self._made.get(("pin", (value.key,)))

    def multiply(self, left: Sum, right: Sum) -> Sum:
        if left.terms and right.terms:
            (first, left), (second, right) = _unscaled(left), _unscaled(right)
            return weighted([(first * second, self.apply("Mul", left, right))])
        factor, other = (right.offset, left) if left.terms else (left.offset, right)
        return other if factor == 1 else weighted([(factor, other)])

    def divide(self, left: Sum, right: Sum) -> Sum:
        if not right.terms:
            return weighted([(1 / right.offset, left)])
        return self.apply("Div", left, right) if left.terms or left.offset else left

    def atan2(self, y: Sum, x: Sum) -> Sum:
        """ONNX has none. This is the half-angle formula for the right half-plane, mirrored for the left."""
        radius = self.apply("Sqrt", weighted([(1, self.multiply(x, x)), (1, self.multiply(y, y))]))
        half = self.apply("Atan", self.divide(y, weighted([(1, radius), (1, self.apply("Abs", x))], 1e-30)))
        is_left, is_below = (self.apply("Relu", weighted([(-1, self.apply("Sign", side))])) for side in (x, y))
        to_mirror = weighted([(-4, half), (-math.tau, is_below)], math.pi)
        return weighted([(2, half), (1, self.multiply(is_left, to_mirror))])

    def transform(self, values: Sequence[Sum], matrix: NDArray[np.float64]) -> list[Sum]:
        """The row vector `values` times a constant matrix."""
        sizes = np.array([len(value.terms) for value in values])
        uses = np.count_nonzero(matrix, axis=1)
        if sizes @ uses > sizes.sum() + uses.sum() + _FOLDING_SLACK:
            values = [self.pin(value) if len(value.terms) > 1 else value for value in values]
        atoms = np.array(sorted({atom for value in values for atom in value.terms}), np.intp)
        weights = np.zeros((len(atoms), matrix.shape[1]))
        for value, row in zip(values, matrix, strict=True):
            weights[np.searchsorted(atoms, list(value.terms))] += np.outer(list(value.terms.values()), row)
        offsets = np.array([value.offset for value in values]) @ matrix
        return [
            Sum(dict(zip(atoms[column != 0].tolist(), column[column != 0].tolist(), strict=True)), float(offset))
            for column, offset in zip(weights.T, offsets, strict=True)
        ]
