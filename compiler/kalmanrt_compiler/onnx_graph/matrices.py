"""The ONNX nodes for matrices that are kept whole. Each is a tensor of batch × rows × columns."""

import json
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kalmanrt_compiler.onnx_graph.nodes import MATRIX, Nodes
from kalmanrt_compiler.onnx_graph.scalars import Circuit, Sum
from kalmanrt_compiler.onnx_graph.vectors import Block, Vectors


class MatrixEmitter:
    def __init__(self, circuit: Circuit, nodes: Nodes, vectors: Vectors) -> None:
        self._circuit, self._nodes, self._vectors = circuit, nodes, vectors
        self._names: dict[int, str] = {}

    def emit(self, group: Sequence[int]) -> bool:
        """False if the group is one of scalars."""
        kind, operands = self._circuit.atoms[group[0]]
        if kind == "pack":
            self._pack(group)
        elif kind.startswith("parts"):
            self._unpack(next(iter(operands[0].terms)))
        elif group[0] in self._circuit.matrices:
            for atom in group:
                self._operate(atom)
        else:
            return False
        return True

    def _operate(self, atom: int) -> None:
        matrix, sources = self._circuit.matrices[atom]
        names = [self._names[source] if isinstance(source, int) else self._nodes.numbers(source) for source in sources]
        if matrix.operator == "kept":  # an engine drops this node. The C reads its note, and skips the work
            self._names[atom] = self._nodes.add("Identity", names[0], prefix=MATRIX)
            # A constant stands in the note itself, as onnxruntime warns of one that no node reads.
            flag, equal = (self._nodes.value(n).tolist() if self._nodes.is_constant(n) else n for n in names[1:3])
            self._nodes.nodes[-1].doc_string = json.dumps({"equals": equal, "where_zero": flag})
        elif matrix.operator == "Transpose":
            self._names[atom] = self._nodes.add("Transpose", *names, perm=[0, 2, 1])
        else:
            self._names[atom] = self._nodes.add(matrix.operator, *names, prefix=MATRIX)

    def _unpack(self, atom: int) -> None:
        name = self._nodes.add("Flatten", self._names[atom])
        self._vectors.hold(Block(name, self._circuit.parts[atom]))

    def _pack(self, group: Sequence[int]) -> None:
        """The values are computed once each, and then picked out. Small matrices of one width are picked together."""
        values = {atom: self._circuit.atoms[atom].operands for atom in group}
        ready = [atom for atom in group if self._is_ready(values[atom])]
        for atom in ready:
            self._pick([atom], *self._vectors.locate(values[atom]))
        if not (rest := [atom for atom in group if atom not in ready]):
            return
        distinct = {value.key: value for atom in rest for value in values[atom]}
        source, columns = self._vectors.locate(list(distinct.values()))
        indices, alike = dict(zip(distinct, columns, strict=True)), defaultdict[tuple[int, int], list[int]](list)
        for atom in rest:
            _, rows, width = self._circuit.matrices[atom][0]
            alike[width, atom * (min(rows, width) > 1)].append(atom)
        for atoms in alike.values():
            self._pick(atoms, source, [indices[value.key] for atom in atoms for value in values[atom]])

    def _is_ready(self, values: Sequence[Sum]) -> bool:
        """It is large, and lies in one tensor as it is."""
        return len(values) > 32 and all(v.atom is not None for v in values) and len(self._vectors.sources(values)) == 1

    def _pick(self, atoms: Sequence[int], source: str, columns: Sequence[int]) -> None:
        shapes = [self._circuit.matrices[atom][0] for atom in atoms]
        indices = self._nodes.indices(np.reshape(columns, (-1, shapes[0].columns)))
        name = self._nodes.add("Gather", source, indices, axis=1)
        names = self._nodes.split(name, [shape.rows for shape in shapes]) if len(atoms) > 1 else [name]
        self._names |= zip(atoms, names, strict=True)
