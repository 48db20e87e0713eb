"""Finding the binaries that switch continuous variables on, however the model says so."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import is_number, new_variable, substitute, variables_in
from bilevel_toll.core.algebra.rows import Complement, Row

if TYPE_CHECKING:
    from bilevel_toll.core.leader.form import LeaderForm

Range = tuple[float, float]


class Switch(NamedTuple):
    """`variable` is 0 unless `binary == on`. If `gated`, it may be anything, but the inputs are as if it were 0."""

    variable: Any
    binary: Any
    on: int
    gated: bool = False


class SwitchReader:
    """Reads a leader's switches. `variables`, `box` and `rows` end as those of `LeaderForm.switched`."""

    def __init__(self, leader: "LeaderForm") -> None:
        self.leader, self.rows, self.variables = leader, list(leader.rows), list(leader.variables)
        self.box = ComponentMap(leader.box.items())
        self.ranges: dict[tuple[int, int], list[Range]] = {}  # by variable and binary: with that at 0, and at 1
        self.spent: dict[tuple[int, int], list[Row]] = defaultdict(list)  # the rows that those ranges say all of

    def read(self) -> list[Switch]:
        """A variable with several switches needs all of them on."""
        for pair in self.leader.pairs:
            self._read_complement(pair)
        for members in self.leader.ordered_sets:
            self._read_ordered_set(members)
        for row in self.rows:
            self._read_row(row)
        found, spent, by_id = self._gates(), set(), {id(variable): variable for variable in self.variables}
        for key, ranges in self.ranges.items():
            variable, binary = by_id[key[0]], by_id[key[1]]
            off = [value for value in (0, 1) if ranges[value] == (0, 0)]
            if not (off := off or [value for value in (0, 1) if ranges[value][0] > ranges[value][1]]):
                continue
            found.append(Switch(variable, binary, 1 - off[0]))
            spent.update(self.spent[key])
            ranges = [_overlap(ranges[0], self.box[variable]), _overlap(ranges[1], self.box[variable])]
            for value, (lower, upper) in enumerate(ranges):
                if lower > upper and value == off[0] and self.ranges[key][value] == (0, 0):
                    continue  # another switch has narrowed the range that holds while it is on
                if lower > upper:
                    self.box[binary] = _overlap(self.box[binary], (1 - value, 1 - value))
                elif value != off[0]:
                    self.box[variable] = lower, upper
        self.rows = [row for row in self.rows if row not in spent]
        return found

    def _is_binary(self, variable: Any) -> bool:
        return variable in self.box and variable.is_integer() and set(self.box[variable]) <= {0, 1}

    def _is_level(self, variable: Any) -> bool:
        return variable in self.box and variable.is_continuous()

    def _read_row(self, row: Row) -> None:
        """One binary with some continuous variables, as in `toll <= 9 * booth` or `toll * (1 - booth) == 0`."""
        others = [variable for variable in row.variables if not self._is_level(variable)]
        if len(others) == 1 < len(row.variables) and self._is_binary(binary := others[0]):
            bodies = (substitute(row.body, {id(binary): value}) for value in (0, 1))
            ranges = [self._implied(body, row.lower, row.upper) for body in bodies]
            for value, implied in enumerate(ranges):
                self._narrow(binary, value, implied or [])
            if len(row.variables) == 2 and None not in ranges:
                level = next(variable for variable in row.variables if variable is not binary)
                self.spent[id(level), id(binary)].append(row)

    def _implied(self, body: Any, lower: float, upper: float) -> list[tuple[Any, Range]] | None:
        """Ranges that say all that a linear row does, or None if there are none."""
        form = generate_standard_repn(body, quadratic=False)
        terms, limits = list(zip(form.linear_vars, form.linear_coefs, strict=True)), (lower, upper)
        if not form.is_linear() or not all(self._is_level(variable) for variable, _ in terms):
            return None
        if not terms:
            return [] if lower <= form.constant <= upper else None
        if len(terms) == 1:
            first, second = sorted((limit - form.constant) / terms[0][1] for limit in limits)
            return [(terms[0][0], (first, second))]
        for sign, limit in ((1, upper), (-1, lower)):
            if limit == form.constant and all(self.box[v][int(sign * factor < 0)] == 0 for v, factor in terms):
                return [(variable, (0.0, 0.0)) for variable, _ in terms]
        return None

    def _narrow(self, binary: Any, value: int, implied: list[tuple[Any, Range]]) -> None:
        for variable, limits in implied:
            ranges = self.ranges.setdefault((id(variable), id(binary)), [self.box[variable]] * 2)
            ranges[value] = _overlap(ranges[value], limits)

    def _read_complement(self, pair: Complement) -> None:
        source, sides = pair.row.source, [pair.row.body, pair.force]
        if (pair.row.lower, pair.row.upper) != (0, math.inf):
            return self._choose_face(pair)
        for side in sides:
            if (implied := self._implied(side, 0.0, math.inf)) is not None:
                self.box.update((variable, _overlap(self.box[variable], limits)) for variable, limits in implied)
            elif self._zero_at(side, signed=True) is None:
                self.rows.append(Row(source, 0.0, side, math.inf))
        if not self._exclude(source, sides):
            first = self._new_binary(source)
            self.rows += [Row(source, 0.0, first * sides[0], 0.0), Row(source, 0.0, (1 - first) * sides[1], 0.0)]
        return None

    def _choose_face(self, pair: Complement) -> None:
        """A binary for each limit of the row says that it is met. With none of them at 1, the force is 0."""
        row, met = pair.row, []
        self.rows.append(row)
        for sign, limit in () if row.is_equality else row.sides():
            met.append(self._new_binary(row.source))
            self.rows.append(Row(row.source, 0.0, met[-1] * (row.body - limit), 0.0))
            self.rows.append(Row(row.source, -math.inf, met[-1] * sign * pair.force, 0.0))
        if met:
            self.rows.append(Row(row.source, 0.0, (1 - sum(met)) * pair.force, 0.0))
            self.rows.append(Row(row.source, -math.inf, sum(met), 1.0))

    def _read_ordered_set(self, source: Any) -> None:
        """Unless it is a set of switches, a binary for each run of neighbours says that they may differ from 0."""
        members = [variable for variable, _ in sorted(source.get_items(), key=lambda item: item[1])]
        if len(members) <= source.level or (source.level == 1 and self._exclude(source, members)):
            return
        runs = [self._new_binary(source) for _ in range(len(members) - source.level + 1)]
        self.rows.append(Row(source, 1.0, sum(runs), 1.0))
        for position, member in enumerate(members):
            covering = runs[max(position - source.level + 1, 0) : position + 1]
            self.rows.append(Row(source, 0.0, (1 - sum(covering)) * member, 0.0))

    def _new_binary(self, source: Any, upper: int = 1) -> Any:
        binary = new_variable(source.name, 0, 1, integer=True)
        self.variables.append(binary)
        self.box[binary] = 0, upper
        return binary

    def _zero_at(self, member: Any, *, signed: bool = False) -> tuple[Any, int] | None:
        """For a multiple of a binary or of its opposite: that binary, and its value at which this is 0."""
        form = generate_standard_repn(member, quadratic=False)
        if form.is_linear() and len(form.linear_vars) == 1 and self._is_binary(form.linear_vars[0]):
            values = [form.constant, form.constant + form.linear_coefs[0]]
            if 0 in values and not (signed and min(values) < 0):
                return form.linear_vars[0], values.index(0)
        return None

    def _exclude(self, source: Any, members: list[Any]) -> bool:
        """At most one member may differ from 0. Each continuous one gets a binary, unless its only rival is one."""
        count, levels, indicators = 0, [], []
        for member in members:
            if not variables_in([member]):
                count += pyo.value(member) != 0
            elif found := self._zero_at(member):
                indicators.append(found)
            elif (implied := self._implied(member, 0.0, 0.0)) and all(limits == (0, 0) for _, limits in implied):
                levels.append(implied)
            else:
                return False
        if len(levels) == len(indicators) == 1 and not count:
            self._narrow(indicators[0][0], 1 - indicators[0][1], levels[0])
        elif count + len(levels) + len(indicators) > 1:
            for implied in levels:
                binary = self._new_binary(source, upper=1 - min(count, 1))
                self._narrow(binary, 0, implied)
                indicators.append((binary, 0))
            body = sum(1 - binary if zero else binary for binary, zero in indicators)
            self.rows.append(Row(source, -math.inf, body, 1.0 - count))
        return True

    def _gates(self) -> list[Switch]:
        """Products such as `fee * gate`, if every input that holds the fee holds that gate in the same way."""
        verdicts: dict[int, set[tuple[int, int] | None]] = defaultdict(set)
        by_id = {}
        for item in (item for items in self.leader.problem.inputs for item in items if not is_number(item)):
            variables = [item] if item.is_variable_type() else variables_in([item])
            by_id.update({id(variable): variable for variable in variables})
            levels = [variable for variable in variables if self._is_level(variable)]
            gates: dict[int, tuple[int, int]] = {}
            for binary in filter(self._is_binary, variables):
                for on in (1, 0):
                    shut = generate_standard_repn(substitute(item, {id(binary): 1 - on}), quadratic=False)
                    left = {id(variable) for variable in (*shut.linear_vars, *shut.nonlinear_vars)}
                    gone = {id(variable): 0 for variable in levels if id(variable) not in left}
                    if gone and _is_zero(substitute(item, gone | {id(binary): on}) - shut.to_expression()):
                        gates |= dict.fromkeys(gone, (id(binary), on))
            for variable in levels:
                verdicts[id(variable)].add(gates.get(id(variable)))
        agreed = ((key, found.pop()) for key, found in verdicts.items() if len(found) == 1)
        return [Switch(by_id[key], by_id[gate[0]], gate[1], gated=True) for key, gate in agreed if gate]


def _is_zero(expression: Any) -> bool:
    form = generate_standard_repn(expression)
    return form.is_constant() and form.constant == 0


def _overlap(first: Range, second: Range) -> Range:
    return max(first[0], second[0]), min(first[1], second[1])
