"""Ordering a circuit's atoms into few groups, each of one kind."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from kalmanrt_compiler.onnx_graph.nodes import MULTIPLY_ADD
from kalmanrt_compiler.onnx_graph.scalars import WIDE, Atom, Circuit, Sum

_PARTING_COST = 3  # the nodes that one more group takes


def share_sums(circuit: Circuit, outputs: list[Sum]) -> list[Sum]:
    """Compute once each wide sum that is used twice, and reuse pinned sums. Gives the new `outputs`."""
    users = [atom for atom in _needed(circuit, outputs) if circuit.atoms[atom].kind != "pin"]
    uses = Counter(value.key for atom in users for value in circuit.atoms[atom].operands)
    uses.update(value.key for value in outputs)

    def shared(value: Sum) -> Sum:
        if len(value.terms) > WIDE and uses[value.key] > 1:
            return circuit.pin(value)
        return circuit.pinned_already(value) or value

    for atom in users:
        kind, operands = circuit.atoms[atom]
        circuit.atoms[atom] = Atom(kind, tuple(map(shared, operands)))
    return [shared(value) for value in outputs]


def group_atoms(circuit: Circuit, outputs: list[Sum]) -> list[list[int]]:
    """The atoms that `outputs` need. Each group needs only earlier ones.

    The atom with the longest chain still waiting on it goes next, along with every atom of its kind that
    is ready. Atoms with time to spare therefore wait until they can share a node.
    """
    needs = _needed(circuit, outputs)
    users: defaultdict[int, list[int]] = defaultdict(list)
    for atom, sources in needs.items():
        for source in sources:
            users[source].append(atom)
    heights = _heights(needs, users)

    def urgency(kind: str) -> tuple[int, int]:
        """Work on matrices shares no nodes, and so goes at once. Packing waits until no scalar is ready."""
        rank = {"matrix": 2, "kept": 2, "parts": 1, "pack": -1}.get(kind.partition(" ")[0], 0)
        return rank, max(heights[atom] for atom in ready[kind])

    waiting = {atom: len(sources) for atom, sources in needs.items()}
    ready: defaultdict[str, list[int]] = defaultdict(list)
    groups: list[list[int]] = []
    group = [atom for atom in needs if circuit.atoms[atom].kind == "input"]
    while True:
        for user in (user for atom in group for user in users[atom]):
            waiting[user] -= 1
            if not waiting[user]:
                ready[circuit.atoms[user].kind].append(user)
        if not ready:
            return groups
        group = sorted(ready.pop(max(ready, key=urgency)))
        if circuit.atoms[group[0]].kind in ("absent", "present"):  # as the input has them, so that none need be picked
            group.sort(key=lambda atom: sorted(circuit.atoms[atom].operands[0].terms))
        groups += [group] if group[0] in circuit.matrices else _without_waste(circuit, group)


def _without_waste(circuit: Circuit, group: list[int]) -> list[list[int]]:
    """`group`, parted where joining large layers would fill one matrix with zeros."""
    by_input: defaultdict[frozenset[int], list[int]] = defaultdict(list)
    for atom in group:
        by_input[
            frozenset(_atoms_in(value for value in circuit.atoms[atom].operands if len(value.terms) > WIDE))
        ].append(atom)
    layers = list(by_input.items())
    parts = layers[:1]
    for sources, members in layers[1:]:
        joined_sources, joined = parts[-1]
        zeros = len(joined_sources - sources) * len(members) + len(sources - joined_sources) * len(joined)
        if zeros * MULTIPLY_ADD > _PARTING_COST:
            parts.append((sources, members))
        else:
            parts[-1] = (joined_sources | sources, sorted(joined + members))
    return [members for _, members in parts]


def _atoms_in(sums: Iterable[Sum]) -> set[int]:
    return set().union(*(value.terms for value in sums))


def _needed(circuit: Circuit, outputs: list[Sum]) -> dict[int, set[int]]:
    """Each atom that `outputs` need, with the atoms that it reads."""
    needs: dict[int, set[int]] = {}
    pending = _atoms_in(outputs)
    while pending:
        needs |= {atom: _atoms_in(circuit.atoms[atom].operands) for atom in pending}
        pending = set().union(*(needs[atom] for atom in pending)).difference(needs)
    return dict(sorted(needs.items()))


def _heights(needs: dict[int, set[int]], users: defaultdict[int, list[int]]) -> dict[int, int]:
    """The length of the longest chain from each atom to an output."""
    heights: dict[int, int] = {}
    unplaced = {atom: len(users[atom]) for atom in needs}
    level, height = [atom for atom, count in unplaced.items() if not count], 0
    while level:
        heights |= dict.fromkeys(level, height)
        reads = Counter(source for atom in level for source in needs[atom])
        for source, count in reads.items():
            unplaced[source] -= count
        level, height = [source for source in reads if not unplaced[source]], height + 1
    return heights
