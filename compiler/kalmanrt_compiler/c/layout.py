"""Putting statements in order, skipping those that a zero flag makes idle, and letting arrays share their memory."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from kalmanrt_compiler.c.statements import NAME, Precision, Statement


class Line(NamedTuple):
    statement: Statement
    text: str
    is_inside: bool = False  # of an `if`


class Laid(NamedTuple):
    text: str
    array_values: int


class _Order:
    """Depth first, and the deepest operand first, so that each value is made shortly before it is used."""

    def __init__(self, statements: Sequence[Statement], precision: Precision) -> None:
        self._all = {own.name: own for own in statements if own.name[0] == "t"}
        self._real, self._zero = precision.real, precision.spelt(0.0)
        self._depths: dict[str, int] = {}
        for name, own in self._all.items():
            self._depths[name] = (1 if own.size is None else 8) + max(
                (self._depths.get(other, 0) for other in own.operands), default=0
            )
        self._owners = self._skips()
        self._done: set[str] = set()
        self.lines: list[Line] = []

    def _skips(self) -> dict[str, str | None]:
        """For each statement, the skip that alone needs it."""
        owners: dict[str, str | None] = {}
        for name, own in reversed(self._all.items()):
            if own.skip or own.same_as or name not in owners:
                owners[name] = None
            afters = {after for _, after in own.skip.pairs} if own.skip else set()
            for other in own.operands[bool(own.same_as) :]:
                owner = name if other in afters else owners[name]
                owners[other] = owner if owners.get(other, owner) == owner else None
            for other in (
                NAME.findall(" ".join([own.skip.flag, *(before for before, _ in own.skip.pairs)])) if own.skip else ()
            ):
                owners[other] = None
        return owners

    def run(self, name: str) -> None:
        stack = [self._visit(name)]
        while stack:  # a chain of statements can be longer than Python's own stack
            if (other := next(stack[-1], None)) is None:
                stack.pop()
            elif other not in self._done:
                stack.append(self._visit(other))

    def _sorted(self, names: Iterable[str]) -> list[str]:
        return sorted(
            (name for name in dict.fromkeys(names) if name in self._all), key=lambda name: -self._depths[name]
        )

    def _visit(self, name: str) -> Iterator[str]:
        self._done.add(name)
        own, is_inside = self._all[name], self._owners[name] is not None
        if own.skip:
            inside = [other for other, owner in self._owners.items() if owner == name and other in self._all]
            outside = (o for other in (name, *inside) for o in self._all[other].operands if self._owners[o] != name)
            yield from self._sorted(outside)
            self.lines.append(Line(own, f"if ({own.skip.flag} != {self._zero}) {{"))
            yield from (after for _, after in own.skip.pairs)
            self.lines.append(Line(own, "}"))
        elif own.same_as:
            yield own.same_as[1]
        elif own.size is None:
            yield from self._sorted(own.operands)
            self.lines.append(Line(own, f"const {self._real} {name} = {own.steps[0]};", is_inside))
        else:
            # What is far from ready comes first, so that the array does not hold its memory meanwhile.
            deepest = self._sorted(own.operands)
            yield from [*deepest[:1], *([own.start] if own.start else [])]
            self.lines += [Line(own, "", is_inside)] * bool(own.start)
            for step in own.steps:
                yield from self._sorted(other for other in NAME.findall(step) if other != name)
                self.lines.append(Line(own, step, is_inside))


def laid_out(statements: Sequence[Statement], result: str, precision: Precision) -> Laid:
    """The code that fills the array `result`, which it calls `next`."""
    order, by_name = _Order(statements, precision), {own.name: own for own in statements}
    order.run(result)
    homes = _homes(order.lines, by_name, result)
    sizes = {
        home: max(by_name[name].size or 0 for name in homes if homes[name] == home)
        for home in sorted(set(homes.values()) - {"next"})
    }
    texts = [f"{precision.real} {home}[{size}];" for home, size in sizes.items()]

    def copies(pairs: Iterable[tuple[str, str]]) -> list[str]:
        return [f"copy({new}, {old}, {by_name[new].size});" for old, new in pairs if homes[old] != homes[new]]

    for own, text, is_inside in order.lines:
        if not text:
            text = "".join(copies([(str(own.start), own.name)]))
        elif text == "}" and own.skip and (lines := copies(own.skip.pairs)):
            text = "\n".join(["} else {", *(f"    {line}" for line in lines), "}"])
        texts += ["    " * is_inside + line for line in text.splitlines()]
    return Laid(re.sub(r"\bt\d+\b", lambda match: homes.get(match[0], match[0]), "\n".join(texts)), sum(sizes.values()))


def _homes(lines: Sequence[Line], by_name: dict[str, Statement], result: str) -> dict[str, str]:
    """The C array for each of the statements' arrays."""
    roots = {name: name for name, own in by_name.items() if own.size and name[0] == "t"}
    for name, own in by_name.items():
        if own.skip or own.same_as:
            roots[name] = roots[own.skip.pairs[0][1] if own.skip else own.same_as[0]]  # type: ignore[index]
    spans, openings = dict[str, list[int]](), dict[str, int]()
    for place, (own, text, _) in enumerate(lines):
        names = NAME.findall(text) if text else [own.name, str(own.start)]
        if own.skip and text == "}":
            names = [after for _, after in own.skip.pairs]
        elif own.skip:
            names, openings[own.name] = [*names, *(before for before, _ in own.skip.pairs)], place
        for root in (roots[name] for name in names if name in roots):
            spans.setdefault(root, [place, place])[1] = place

    chains = {root: root for root in spans}  # arrays that overwrite one another are one chain, named by the first
    for root, (first, _) in sorted(spans.items(), key=lambda item: item[1]):
        for other in (roots[name] for name in by_name[root].may_overwrite if name in roots and root != result):
            is_source = by_name[root].start is None or other == roots[str(by_name[root].start)]
            if (
                is_source
                and spans[other][1] == first == spans[chains[other]][1]
                and by_name[other].size == by_name[root].size
            ):
                chains[root] = chains[other]
                spans[chains[root]][1] = spans[root][1]
                break
    for place, (own, text, _) in enumerate(lines):  # the `else` of a skip still reads what was before it
        for before, after in own.skip.pairs if own.skip and text == "}" else ():
            if (chain := chains[roots[before]]) != chains[roots[after]]:
                spans[chain][1] = max(spans[chain][1], place)

    taken: list[list[list[int]]] = []
    homes = {result: "next"}
    for chain in sorted(set(chains.values()) - {result}, key=lambda chain: (-(by_name[chain].size or 0), spans[chain])):
        first, last = spans[chain]
        free = (place for place, own in enumerate(taken) if all(last < start or end < first for start, end in own))
        if (place := next(free, len(taken))) == len(taken):
            taken.append([])
        taken[place].append(spans[chain])
        homes[chain] = f"a{place}"
    return {name: homes[chains[root]] for name, root in roots.items()}
