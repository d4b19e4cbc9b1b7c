"""One weighted sum at one level, restricted to a working set of rows and columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.cuts import Cut, Multipliers, prove
from matrad_invrob.program.model import Program
from matrad_invrob.program.terms import Images, Term
from matrad_invrob.solvers.blocks import Block, CellBlock, RowBlock, spread_out
from matrad_invrob.solvers.interior import P, V
from matrad_invrob.solvers.linear import Answer, LinearProgram

_ID_BITS = 36  # a row's id is its block's number, then its own id within the block
_ALL_COLUMNS_UP_TO = 1500

Hint: TypeAlias = tuple[Vector, float]  # a solution of a like program, and its level


class Restriction:
    """The working set. Beside the program's variables it has one for each objective that is not
    linear, and one for the threshold of each tail."""

    def __init__(
        self, program: Program, weights: Vector, level: float, hints: Sequence[Hint]
    ) -> None:
        self.program, self.weights, self.level = program, weights, level
        self.x = np.mean([x for x, _ in hints], axis=0) if hints else program.typical
        self.columns = _first_columns(program, hints)
        self.may_tighten = True
        self.blocks: list[Block] = []
        self.planes, self.plane_bounds = sp.csr_array((0, program.size)), np.zeros(0)
        self.cost = np.zeros(program.size)
        self.linear: list[Multipliers] = []
        # The further variables, by objective number or by block: value now, order of magnitude.
        self.extras: dict[int | Block, tuple[float, float]] = {}
        self.terms: list[tuple[Term, int | None]] = []
        self._dropped: dict[Block, Indices] = {}
        self._lp: LinearProgram | None = None

        images, typical = Images(self.x), Images(program.typical)
        for term, number in program.terms():
            if number is None:
                self.terms.append((term, None))
            elif weights[number] > 0:
                self._add_objective(term, number, images, typical)
        for term, number in self.terms:
            if term.reduction != "max":
                self._grow_cells(term, number, images, 0.0, 0.0, force=True)
        for x, own_level in hints:
            self._inherit(images if len(hints) == 1 else Images(x), own_level)
        self._grow_rows(images, seed=P("SEED", 0.3) if hints else P("SEED0", 1.0))

    def _add_objective(self, term: Term, number: int, images: Images, typical: Images) -> None:
        weight = self.weights[number]
        if term.is_linear and len(self.program.objectives[number]) == 1:
            one = np.array([weight])
            self.linear.append(Multipliers(term, number, 0, np.zeros(1, int), one, weight))
            for operator, factor in term.at(self.level, 0):
                self.cost += factor * operator.transpose(term.index, one)
            return
        self.terms.append((term, number))
        value, size = self.extras.get(number, (-np.inf, 0.0))
        self.extras[number] = (
            max(value, term.value(images, self.level)),
            max(size, term.magnitude(typical)),
        )

    def _rows(self, term: Term, number: int | None, variant: int) -> RowBlock:
        for block in self.blocks:
            if isinstance(block, RowBlock) and block.term is term and block.variant == variant:
                return block
        self.blocks.append(block := RowBlock(term, number, variant, self.level))
        return block

    # The restricted program, there and back.

    def linear_program(self, reach: float) -> LinearProgram:
        """The restricted program, in a box of at most ``reach`` times the typical values."""
        if self._lp is not None:
            return self._lp
        program, columns = self.program, self.columns
        slot = {key: len(columns) + number for number, key in enumerate(self.extras)}
        counts = [len(block.ids) + isinstance(block, CellBlock) for block in self.blocks]
        self._ends = np.cumsum([0, *counts])
        dense = np.empty((self._ends[-1], len(columns) + len(slot)))
        dense[:, len(columns) :] = 0.0
        bounds, ids = np.empty(len(dense)), np.empty(len(dense), np.int64)
        parents, hinge_weights = np.full(len(dense), -1), np.zeros(len(dense))
        for number, block in enumerate(self.blocks):
            first = row = self._ends[number]
            for part in block.matrix(columns):
                dense[row : row + len(part), : len(columns)] = part
                row += len(part)
            ids[first:row] = ((number + 1) << _ID_BITS) + 1 + block.ids
            if isinstance(block, RowBlock):
                bounds[first:row], summing = block.bounds(), slice(first, row)
            elif isinstance(block, CellBlock):
                term, summing = block.term, slice(row, row + 1)
                dense[row, : len(columns)], ids[row] = 0.0, (number + 1) << _ID_BITS
                bounds[first:row] = 0.0 if block in slot else term.parameter
                bounds[row] = term.limit(self.level) - block.margin
                parents[first:row], hinge_weights[first:row] = row, term.cap * block.sizes()
                if block in slot:
                    dense[first:row, slot[block]], dense[row, slot[block]] = -1.0, 1.0
            if block.objective is not None:
                dense[summing, slot[block.objective]] = -1.0

        values, sizes = np.array(list(self.extras.values())).reshape(-1, 2).T
        costs = [self.weights[key] if isinstance(key, int) else 0.0 for key in self.extras]
        scale, lower = program.typical[columns], program.lower[columns]
        upper = np.clip(program.upper[columns], lower + 1e-10 * scale, lower + reach * scale)
        planes = self.planes[:, columns]
        planes.resize((planes.shape[0], dense.shape[1]))
        hinges = np.flatnonzero(parents >= 0)
        self._lp = LinearProgram(
            cost=np.r_[self.cost[columns], costs],
            lower=np.r_[lower, -10 * reach * sizes],
            upper=np.r_[upper, 10 * reach * sizes],
            dense=dense,
            sparse=planes,
            bounds=np.r_[bounds, self.plane_bounds],
            hinges=hinges,
            parents=parents[hinges],
            hinge_weights=hinge_weights[hinges],
            guess=np.r_[self.x[columns], values],
            scale=np.r_[scale, sizes],
            tolerance=program.tolerance,
            row_ids=np.r_[ids, np.arange(len(self.plane_bounds))],
            column_ids=np.r_[columns, program.size + np.arange(len(slot))],
        )
        return self._lp

    def changed(self) -> None:
        """Have the restricted program built anew."""
        self._lp = None

    def take(self, answer: Answer) -> Images:
        """Read a back end's answer to the last restricted program."""
        self.x = np.zeros(self.program.size)
        self.x[self.columns] = answer.x[: len(self.columns)]
        self.x = np.clip(self.x, self.program.lower, self.program.upper)
        for key, value in zip(self.extras, answer.x[len(self.columns) :], strict=True):
            self.extras[key] = (value, self.extras[key][1])
        *duals, self._plane_duals = np.split(np.maximum(answer.duals, 0.0), self._ends[1:])
        self.duals = dict(zip(self.blocks, duals, strict=True))
        return Images(self.x)

    def multipliers(self) -> list[Multipliers]:
        """The last answer's duals, those of each objective scaled to sum to its weight."""
        parts = [block.multipliers(duals) for block, duals in self.duals.items()]
        scale: dict[int | None, float] = {None: 1.0}
        for number, weight in enumerate(self.weights):
            total = sum(part.total for part in parts if part.objective == number)
            scale[number] = weight / total if total > 0 else 0.0
        return self.linear + [
            replace(p, values=p.values * scale[p.objective], total=p.total * scale[p.objective])
            for p in parts
        ]

    def certificate(self) -> tuple[Cut, Vector]:
        """The cut that the last answer proves for the whole program, and the reduced costs."""
        duals = self._plane_duals
        planes = duals @ self.planes, float(np.sum(duals * self.plane_bounds))
        return prove(self.program, self.level, self.multipliers(), planes)

    # Growing and shrinking.

    def grow(self, images: Images, accuracy: float, gap: float) -> int:
        """Add what the last answer misses. Returns how many rows came in."""
        added = self._grow_rows(images)
        for term, number in self.terms:
            if term.reduction != "max":
                added += self._grow_cells(term, number, images, accuracy, gap)
        if self.program.envelope is not None:
            planes, bounds = self.program.envelope.planes(self.x)
            self.planes = sp.vstack([self.planes, planes], format="csr")
            self.plane_bounds = np.r_[self.plane_bounds, bounds]
            self._add_columns(np.unique(planes.indices))
            added += len(bounds)
        if added:
            self.changed()
        return added

    def _allowed(self, number: int | None) -> float:
        return 0.0 if number is None else self.extras[number][0]

    def _inherit(self, images: Images, level: float) -> None:
        """Add the rows that are tightest at another solution."""
        values = self.program.values(images, level)
        loosening = max(0.0, self.program.violation(images, level))
        count = (
            int(P("KEEP", 1.0) * np.sum(images.x > P("USED", 0.003) * self.program.typical)) + 20
        )
        found = []
        for term, number in self.terms:
            if term.reduction == "max":
                allowed = loosening if number is None else values[number]
                slack = allowed + term.limit(level) - term.rows(images, level)
                slack = (slack[:1] if level == 0 or self.level == 0 else slack).ravel()
                rows = _tightest(slack, count)
                found.append((term, number, rows, slack[rows]))
        slacks = np.sort(np.concatenate([[np.inf], *(slack for *_, slack in found)]))
        for term, number, rows, slack in found:
            variants, positions = np.divmod(rows[slack <= slacks[:count][-1]], len(term))
            for variant in np.unique(variants):
                block = self._rows(term, number, int(variant))
                block.add(np.setdiff1d(positions[variants == variant], block.ids))

    def _grow_rows(self, images: Images, seed: float = 0.0) -> int:
        """Add missed rows or, to ``seed`` the set, that many per column of the tightest."""
        found = []
        for term, number in self.terms:
            if term.reduction != "max":
                continue
            slack = self._allowed(number) + term.limit(self.level) - term.rows(images, self.level)
            for block in self.blocks:
                if block.term is term:
                    slack[block.variant, block.ids] = np.inf
            # At level 0 all spreads give the same row.
            slack = slack[:1] if self.level == 0 else slack
            found.append((term, number, slack, slack.min(axis=0)))
        if any(term.implied and (seed or least.min() < 0) for term, _, _, least in found):
            found = [entry for entry in found if entry[0].implied or len(entry[0]) == 1]
        budget = max(50, int((seed or P("ADD", 0.4)) * len(self.columns)))
        missed = [np.flatnonzero(least < 0) for *_, least in found]
        worst = max((-least.min() for *_, least in found), default=0.0)
        if seed:
            missed = [
                _tightest(least, max(len(rows), int(P("SM", 3)) * budget // len(found)))
                for (*_, least), rows in zip(found, missed)
            ]
        elif worst > 0:
            # Rows that come as near to their bound as others go past it would be next.
            missed = [
                np.flatnonzero(least < P("NEAR", 0.5) * max(0, -least.min())) for *_, least in found
            ]
        shares = np.sqrt([len(rows) for rows in missed])
        added = 0
        for (term, number, slack, least), rows, share in zip(found, missed, shares, strict=True):
            if not len(rows):
                continue
            count = int(np.ceil(budget * share / shares.sum()))
            chosen = spread_out(least, rows, min(count, 20 + int(len(rows) / P("THIN", 2))))
            variants = slack[:, chosen].argmin(axis=0)
            for variant in np.unique(variants):
                self._rows(term, number, int(variant)).add(chosen[variants == variant])
            added += len(chosen)
        if V:
            print(f"   worst {worst:.1e} candidates {sum(map(len, missed))} added {added}")
        return added

    def _grow_cells(
        self, term: Term, number: int | None, images: Images, accuracy: float, gap: float, force: bool = False
    ) -> int:
        """Bring in the worst spread of a tail or an excess if it is missed, and split cells."""
        rows = term.rows(images, self.level)
        missed = np.array([term.reduce(each, self.level) for each in rows]) - self._allowed(number)
        blocks = {b.variant: b for b in self.blocks if b.term is term and isinstance(b, CellBlock)}
        added, worst = 0, int(missed.argmax())
        for variant, block in blocks.items():
            price = self.duals[block][-1] + 1e-300
            threshold = self.extras[block][0] if block in self.extras else term.parameter
            hidden = block.hidden(rows[variant], threshold).sum()
            if number is None and self.may_tighten:
                # The cells may hide this much, at a small cost in the objective.
                margin = min(0.1 * accuracy / price, 1e-3 * np.abs(rows).max())
                if not 0.5 * margin < block.margin < 2 * margin and (added or missed[variant] > 0):
                    block.margin = margin
                    self.changed()
            spoils = number is None and hidden > max(0.3 * missed[variant], 0) and missed[variant] > 0
            if spoils or price * hidden > P("HID", 0.05) * max(gap, accuracy):
                added += block.split(rows[variant], threshold)
        if worst not in blocks and (force or missed[worst] > 0):
            self.blocks.append(block := CellBlock(term, number, worst, self.level))
            block.start(rows[worst])
            if term.reduction == "tail":
                self.extras[block] = (term.threshold(rows[worst]), term.magnitude(images))
            added += len(block.ids)
        return added

    def shed(self, images: Images) -> None:
        """Drop rows with much room. Each row goes at most once, so the rounds cannot cycle."""
        room = {}
        for block in self.blocks:
            if isinstance(block, RowBlock):
                rows = block.term.rows(images, self.level)[block.variant, block.ids]
                room[block] = self._allowed(block.objective) + block.bounds() - rows
        ranked = np.sort(np.concatenate([np.zeros(0), *room.values()]))
        used = np.sum(self.x > P("USED", 0.003) * self.program.typical)
        enough = int(P("SHED", 1.5) * used) + 100
        if len(ranked) < 1.1 * enough:
            return
        limit = max(ranked[enough], P("SHEDV", 1.0) * -ranked[0])
        for block, slack in room.items():
            gone = self._dropped.get(block, block.ids[:0])
            kept = (slack <= limit) | np.isin(block.ids, gone)
            self._dropped[block] = np.r_[gone, block.ids[~kept]]
            block.keep(kept)

    def tighten(self, margin: float) -> None:
        """Tighten all constraints further, for a back end that misses its own rows."""
        for block in self.blocks:
            if block.objective is None:
                block.margin += margin
        self.changed()

    def relax(self) -> None:
        """Undo all tightening, and use a part of the tolerance."""
        self.may_tighten = False
        for block in self.blocks:
            block.margin = -self.program.tolerance / 2 if block.objective is None else 0.0
        self.changed()

    def price(self, reduced: Vector) -> int:
        """Add the columns whose absence costs most. Returns how many came in."""
        program = self.program
        gain = -reduced * program.typical * (program.upper > program.lower)
        gain[self.columns] = 0.0
        wanted = np.flatnonzero(gain > 0)
        if not len(wanted):
            return 0
        best = spread_out(-gain, wanted, max(50, int(P("CADD", 0.3) * len(self.columns))))
        return self._add_columns(best)

    def admit(self, x: Vector) -> None:
        """Add the columns that a point uses, and start from it."""
        self.x = x
        self._add_columns(np.flatnonzero(x > 0))
        self.changed()

    @property
    def lacks_columns(self) -> bool:
        """Whether some variables are held at zero."""
        return bool(len(self.columns) < np.sum(self.program.upper > 0))

    @property
    def is_tightened(self) -> bool:
        """Whether some bound is tighter than in the program."""
        return any(block.margin > 0 for block in self.blocks)

    def _add_columns(self, wanted: Indices) -> int:
        wanted = wanted[self.program.upper[wanted] > 0]
        columns = np.union1d(self.columns, wanted)
        added = len(columns) - len(self.columns)
        if added:
            self.columns = columns
            self.changed()
        return added


def _first_columns(program: Program, hints: Sequence[Hint]) -> Indices:
    """The variables to start with. The others stay at zero until their price asks for them."""
    usable = np.flatnonzero(program.upper > 0)
    if hints and len(usable) > P("ALLC", 300):
        wanted = np.any([x > P("USED", 0.003) * program.typical for x, _ in hints], axis=0)
    else:
        wanted = np.zeros(program.size, bool)
        wanted[usable[:: max(1, len(usable) // _ALL_COLUMNS_UP_TO)]] = True
    chosen = np.flatnonzero((wanted & (program.upper > 0)) | (program.lower > 0))
    return chosen if len(chosen) else np.zeros(1, int)


def _tightest(slack: Vector, count: int) -> Indices:
    chosen = np.argpartition(slack, min(count, len(slack)) - 1)[:count]
    return np.sort(chosen[np.isfinite(slack[chosen])])
