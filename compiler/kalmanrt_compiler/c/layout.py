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
        self._all = {statement.name: statement for statement in statements if statement.name[0] == "t"}
        self._real, self._zero = precision.real, precision.spelt(0.0)
        self._depths: dict[str, int] = {}
        for name, statement in self._all.items():
            self._depths[name] = (1 if statement.size is None else 8) + max(
                (self._depths.get(other, 0) for other in statement.operands), default=0
            )
        self._owners = self._skips()
        self._done: set[str] = set()
        self.lines: list[Line] = []

    def _skips(self) -> dict[str, str | None]:
        """For each statement, the skip that alone needs it."""
        owners: dict[str, str | None] = {}
        for name, statement in reversed(self._all.items()):
            if statement.skip or statement.same_as or name not in owners:
                owners[name] = None
            afters = {after for _, after in statement.skip.pairs} if statement.skip else set()
            for other in statement.operands[bool(statement.same_as) :]:
                owner = name if other in afters else owners[name]
                owners[other] = owner if owners.get(other, owner) == owner else None
            for other in (
                NAME.findall(" ".join([statement.skip.flag, *(before for before, _ in statement.skip.pairs)]))
                if statement.skip
                else ()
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
        statement, is_inside = self._all[name], self._owners[name] is not None
        if statement.skip:
            inside = [other for other, owner in self._owners.items() if owner == name and other in self._all]
            outside = (o for other in (name, *inside) for o in self._all[other].operands if self._owners[o] != name)
            yield from self._sorted(outside)
            self.lines.append(Line(statement, f"if ({statement.skip.flag} != {self._zero}) {{"))
            yield from (after for _, after in statement.skip.pairs)
            self.lines.append(Line(statement, "}"))
        elif statement.same_as:
            yield statement.same_as[1]
        elif statement.size is None:
            yield from self._sorted(statement.operands)
            self.lines.append(Line(statement, f"const {self._real} {name} = {statement.steps[0]};", is_inside))
        else:
            # What is far from ready comes first, so that the array does not hold its memory meanwhile.
            deepest = self._sorted(statement.operands)
            yield from [*deepest[:1], *([statement.start] if statement.start else [])]
            self.lines += [Line(statement, "", is_inside)] * bool(statement.start)
            for step in statement.steps:
                yield from self._sorted(other for other in NAME.findall(step) if other != name)
                self.lines.append(Line(statement, step, is_inside))


def laid_out(statements: Sequence[Statement], result: str, precision: Precision) -> Laid:
    """The code that fills the array `result`, which it calls `next`."""
    order, by_name = _Order(statements, precision), {statement.name: statement for statement in statements}
    order.run(result)
    homes = _homes(order.lines, by_name, result)
    sizes = {
        home: max(by_name[name].size or 0 for name in homes if homes[name] == home)
        for home in sorted(set(homes.values()) - {"next"})
    }
    texts = [f"{precision.real} {home}[{size}];" for home, size in sizes.items()]

    def copies(pairs: Iterable[tuple[str, str]]) -> list[str]:
        return [f"copy({new}, {old}, {by_name[new].size});" for old, new in pairs if homes[old] != homes[new]]

    for statement, text, is_inside in order.lines:
        if not text:
            text = "".join(copies([(str(statement.start), statement.name)]))
        elif text == "}" and statement.skip and (lines := copies(statement.skip.pairs)):
            text = "\n".join(["} else {", *(f"    {line}" for line in lines), "}"])
        texts += ["    " * is_inside + line for line in text.splitlines()]
    return Laid(re.sub(r"\bt\d+\b", lambda match: homes.get(match[0], match[0]), "\n".join(texts)), sum(sizes.values()))


def _homes(lines: Sequence[Line], by_name: dict[str, Statement], result: str) -> dict[str, str]:
    """The C array for each of the statements' arrays."""
    roots = {name: name for name, statement in by_name.items() if statement.size and name[0] == "t"}
    for name, statement in by_name.items():
        if statement.skip or statement.same_as:
            roots[name] = roots[statement.skip.pairs[0][1] if statement.skip else statement.same_as[0]]  # type: ignore[index]
    spans, openings = dict[str, list[int]](), dict[str, int]()
    for index, (statement, text, _) in enumerate(lines):
        names = NAME.findall(text) if text else [statement.name, str(statement.start)]
        if statement.skip and text == "}":
            names = [after for _, after in statement.skip.pairs]
        elif statement.skip:
            names, openings[statement.name] = [*names, *(before for before, _ in statement.skip.pairs)], index
        for root in (roots[name] for name in names if name in roots):
            spans.setdefault(root, [index, index])[1] = index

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
    for index, (statement, text, _) in enumerate(lines):  # the `else` of a skip still reads what was before it
        for before, after in statement.skip.pairs if statement.skip and text == "}" else ():
            if (chain := chains[roots[before]]) != chains[roots[after]]:
                spans[chain][1] = max(spans[chain][1], index)

    taken: list[list[list[int]]] = []
    homes = {result: "next"}
    for chain in sorted(set(chains.values()) - {result}, key=lambda chain: (-(by_name[chain].size or 0), spans[chain])):
        first, last = spans[chain]
        free = (
            index
            for index, lifetimes in enumerate(taken)
            if all(last < start or end < first for start, end in lifetimes)
        )
        if (index := next(free, len(taken))) == len(taken):
            taken.append([])
        taken[index].append(spans[chain])
        homes[chain] = f"a{index}"
    return {name: homes[chains[root]] for name, root in roots.items()}
