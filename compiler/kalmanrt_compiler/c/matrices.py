"""Work on whole matrices and on long vectors, as loops. Constant entries, such as a Jacobian's zeros, cost nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.c.products import weighted_sum
from kalmanrt_compiler.c.statements import Element, Skip, Statement, Statements, Value, loop

Values = NDArray[Any]  # rows × columns of `Value`s
SIGNS = {"Add": "+", "Sub": "-", "Mul": "*", "Div": "/"}
FEWEST = 6  # values that are worth a loop
_MOST_WRITTEN_OUT = 160  # products in the body of one loop


class View(NamedTuple):
    """Entry (i, j) is array[first + i × down + j × across]."""

    array: str
    first: int
    down: int
    across: int

    def at(self, row: str | int, column: str | int) -> str:
        pairs = (row, self.down), (column, self.across)
        first = self.first + sum(index * step for index, step in pairs if isinstance(index, int))
        terms = [
            counter if step == 1 else f"({counter} * {step})"
            for counter, step in pairs
            if isinstance(counter, str) and step
        ]
        return f"{self.array}[{' + '.join([*terms, *[str(first)] * bool(first or not terms)])}]"

    def values(self, shape: tuple[int, ...]) -> Values:
        indices = self.first + self.down * np.arange(shape[0])[:, None] + self.across * np.arange(shape[1])
        return objects([Element(self.array, index) for index in indices.ravel().tolist()]).reshape(shape)


def objects(values: Sequence[Any]) -> Values:
    return np.fromiter(values, object, len(values))


def view_of(values: Values) -> View | None:
    first, below, beside = values[0, 0], values[min(1, len(values) - 1), 0], values[0, min(1, values.shape[1] - 1)]
    if not all(isinstance(entry, Element) for entry in (first, below, beside)):
        return None
    view = View(first.array, first.offset, below.offset - first.offset, beside.offset - first.offset)
    return view if view.values(values.shape).tolist() == values.tolist() else None


def _is_constant(value: Value) -> bool:
    return isinstance(value, float)


class _Loop(NamedTuple):
    shape: tuple[int, ...]
    expression: str  # of entry (i, j)
    read: tuple[View, ...]
    multiply_adds: int


class Matrices:
    def __init__(self, code: Statements) -> None:
        self._code = code
        self._loops: dict[View, _Loop] = {}  # by their results

    def _layout(self, shape: tuple[int, ...], like: Sequence[View]) -> View:
        """That of an operand which the result could overwrite, or else row by row."""
        by_rows, by_columns = (
            View("@", 0, *(step * (size > 1) for step, size in zip(steps, shape, strict=True)))
            for steps in ((shape[1], 1), (1, shape[0]))
        )
        return next(
            (candidate for view in like if (candidate := view._replace(array="@")) in (by_rows, by_columns)), by_rows
        )

    def _define(self, shape: tuple[int, ...], layout: View, step: str, read: Sequence[View], **more: Any) -> Values:
        alike = {view.array for view in read if view[1:] == layout[1:]} - {v.array for v in read if v[1:] != layout[1:]}
        statement = Statement("t", [step], shape[0] * shape[1], may_overwrite=tuple(sorted(alike)), **more)
        return layout._replace(array=self._code.define(statement)).values(shape)

    def _looped(self, nest: _Loop, layout: View | None = None) -> Values:
        layout = layout or self._layout(nest.shape, nest.read)
        text = f"{layout.at('i', 'j')} = {nest.expression};"
        for counter, count in sorted(zip("ij", nest.shape, strict=True), key=lambda pair: layout[2 + (pair[0] == "j")]):
            text = loop(counter, count, text) if count > 1 else text
        size = nest.shape[0] * nest.shape[1]
        result = self._define(
            nest.shape,
            layout,
            text,
            nest.read,
            operations=4 + 2 * len(nest.read),
            multiply_adds=size * nest.multiply_adds,
        )
        self._loops[view_of(result) or layout] = nest
        return result

    def _term(self, values: Values, shape: tuple[int, ...], is_used_once: bool = False) -> _Loop:
        """Entry (i, j) of `values`, broadcast. What only this loop reads is computed in it, and never stored."""
        code, flat = self._code, values.ravel().tolist()
        if flat.count(flat[0]) == len(flat):
            return _Loop(
                shape,
                f"({code.spelt(flat[0])})" if _is_constant(flat[0]) and flat[0] < 0 else code.spelt(flat[0]),
                (),
                0,
            )
        if view := view_of(values):
            if is_used_once and (loop := self._loops.get(view)) and loop.shape == shape:
                return loop._replace(expression=f"({loop.expression})")
        elif len(flat) > 32 and all(isinstance(entry, Element) and entry.array == flat[0].array for entry in flat):
            kind, size = ("uint8_t", 1) if max(entry.offset for entry in flat) < 256 else ("uint16_t", 2)
            indices = self._layout(values.shape, ())._replace(
                array=code.table(kind, size, [f"{entry.offset}u" for entry in flat])
            )
            return _Loop(shape, f"{flat[0].array}[{indices.at('i', 'j')}]", (View(flat[0].array, -1, 0, 0),), 0)
        else:
            array = code.weights(np.array(flat)) if all(map(_is_constant, flat)) else code.packed(flat)
            view = self._layout(values.shape, ())._replace(array=array)
        return _Loop(shape, view.at("i", "j"), (view,), 0)

    def stored(self, values: Values, layout: View | None = None) -> View:
        """`values` as the whole of a local array, laid out as asked."""
        view, wanted = view_of(values), layout or self._layout(values.shape, [*filter(None, [view_of(values)])])
        if (
            view
            and view[1:] == wanted[1:]
            and view.array in self._code.all
            and self._code.all[view.array].size == values.size
        ):
            return view
        flat = values.ravel().tolist()
        if view or all(isinstance(entry, Element) and entry.array == flat[0].array for entry in flat):
            return wanted._replace(
                array=self._looped(self._term(values, values.shape), wanted._replace(array="@"))[0, 0].array
            )
        return wanted._replace(
            array=self._code.packed((values.T if wanted.down < wanted.across else values).ravel().tolist())
        )

    def mapped(self, template: str, operands: Sequence[Values], once: Sequence[bool], multiply_adds: int = 0) -> Values:
        """`template` has {0} and so on for the operands' entries."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        is_repeated = [template.count(f"{{{index}}}") > 1 for index in range(len(operands))]
        terms = [
            self._term(operand, shape, flag and not again)
            for operand, flag, again in zip(operands, once, is_repeated, strict=True)
        ]
        read, work = tuple(view for term in terms for view in term.read), sum(term.multiply_adds for term in terms)
        return self._looped(
            _Loop(shape, template.format(*(term.expression for term in terms)), read, work + multiply_adds)
        )

    def elementwise(self, operator: str, left: Values, right: Values, once: Sequence[bool]) -> Values:
        neutral, sign = float(operator in ("Mul", "Div")), SIGNS[operator]
        for this, other in [(left, right), (right, left)][: 1 + (operator in ("Add", "Mul"))]:
            if this.shape == other.shape and 2 * other.ravel().tolist().count(neutral) > other.size:
                view = self.stored(this)
                indices = [(int(i), int(j)) for i, j in np.ndindex(other.shape) if other[i, j] != neutral]
                steps = [f"{view._replace(array='@').at(*at)} {sign}= {self._code.spelt(other[at])};" for at in indices]
                statement = Statement(
                    "t", steps, this.size, 2 * len(steps), start=view.array, may_overwrite=(view.array,)
                )
                return view._replace(array=self._code.define(statement)).values(this.shape)
        return self.mapped(f"{{0}} {sign} {{1}}", (left, right), once, int(operator in ("Mul", "Div")))

    def product(self, left: Values, right: Values) -> Values:
        (rows, inner), columns = left.shape, right.shape[1]
        if inner == 1 and rows * columns >= FEWEST:
            return self.mapped("{0} * {1}", (left, right), (False, False), 1)
        if rows * columns < FEWEST:
            sums = [self._dot(row, column) for row in left.tolist() for column in right.T.tolist()]
            return objects(sums).reshape(rows, columns)
        counts = [side.size - side.ravel().tolist().count(0.0) for side in (left, right)]
        if (view_of(right) and not view_of(left) and counts[0] < counts[1]) or rows == 1:
            return self._by_rows(right.T, left.T).T
        return self._by_rows(left, right)

    def _dot(self, row: Sequence[Value], column: Sequence[Value]) -> Value:
        code, terms = self._code, []
        for x, y in zip(row, column, strict=True):
            x, y = (y, x) if _is_constant(y) else (x, y)
            terms.append(
                (x, y) if isinstance(x, float) else (1.0, code.scalar(f"{code.spelt(x)} * {code.spelt(y)}", 1, 1))
            )
        return weighted_sum(code, terms)

    def _by_rows(self, left: Values, right: Values) -> Values:
        """One loop over the rows of `left`. Its body has a product for each entry of `right` that is not 0."""
        code, view, shape = self._code, view_of(left) or self.stored(left), (len(left), right.shape[1])
        layout = self._layout(shape, [view] * (shape == left.shape))
        used = [[(k, value) for k, value in enumerate(column) if value != 0.0] for column in right.T.tolist()]
        if (count := sum(map(len, used))) > _MOST_WRITTEN_OUT and 2 * count > right.size:
            return self._dense(view, view_of(right) or self.stored(right), shape, len(right))
        is_in_place = (
            shape == left.shape
            and view[1:] == layout[1:]
            and view.array in code.all
            and code.all[view.array].size == left.size
        )
        changed = {j: terms for j, terms in enumerate(used) if not (is_in_place and terms == [(j, 1.0)])}
        source = layout if is_in_place else view
        lines = [
            f"const {code.precision.real} x{k} = {source.at('i', k)};"
            for k in sorted({k for terms in changed.values() for k, _ in terms})
        ]
        for j, column_terms in changed.items():
            terms = [f"x{k}" if value == 1.0 else f"(x{k} * {code.spelt(value)})" for k, value in column_terms]
            lines.append(f"{layout.at('i', j)} = {' + '.join(terms) or code.spelt(0.0)};")
        read, work = (
            [View(entry.array, -1, 0, 0) for entry in right.ravel() if isinstance(entry, Element)],
            sum(map(len, changed.values())),
        )
        more = {"start": view.array} if is_in_place else {}
        text = loop("i", shape[0], "\n".join(lines))
        return self._define(
            shape,
            layout,
            text,
            [view] * is_in_place + read,
            operations=2 + len(lines) + work,
            multiply_adds=work * shape[0],
            **more,
        )

    def _dense(self, left: View, right: View, shape: tuple[int, ...], inner: int) -> Values:
        layout = self._layout(shape, ())
        adding = loop("j", shape[1], f"{layout.at('i', 'j')} += {left.at('i', 'k')} * {right.at('k', 'j')};")
        text = f"clear(@, {shape[0] * shape[1]});\n" + loop("i", shape[0], loop("k", inner, adding))
        return self._define(shape, layout, text, (), operations=14, multiply_adds=shape[0] * shape[1] * inner)

    def unless_zero(self, flag: Value, pairs: Sequence[tuple[Values, Values]]) -> list[Values]:
        """Each pair's second, which is its first where `flag` is 0. The work between them is then skipped."""
        afters = [self.stored(after) for _, after in pairs]
        befores = [self.stored(before, view) for (before, _), view in zip(pairs, afters, strict=True)]
        skip = Skip(self._code.spelt(flag), [(old.array, new.array) for old, new in zip(befores, afters, strict=True)])
        names = [self._code.define(Statement("t", [], pairs[0][1].size, 2, skip=skip))]
        for (_, after), view in zip(pairs[1:], afters[1:], strict=True):
            names.append(self._code.define(Statement("t", [], after.size, 0, same_as=(view.array, names[0]))))
        return [
            view._replace(array=name).values(pair[1].shape)
            for view, name, pair in zip(afters, names, pairs, strict=True)
        ]
