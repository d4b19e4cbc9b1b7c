"""Which rows and columns enter and leave the working set.

These choices decide the speed only. Each row and column leaves at most once, so the rounds end.
The shares below were tuned on photon and proton cases; the time is flat around each of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Tail
from matrad_invrob.solvers.working_set.blocks import Block, CellBlock, RowBlock
from matrad_invrob.solvers.working_set.epigraph import Epigraph, Held
from matrad_invrob.solvers.working_set.restriction import Restriction
from matrad_invrob.solvers.working_set.variables import Variable

Hint: TypeAlias = tuple[Vector, float]  # a solution of a like program, and its level

_THINNED_FROM = 250  # without hints, k * k times as many columns start with every k-th
_SHED_FROM = 1500  # columns
_ALL_COLUMNS = 300  # so few are never held back
# With curved rows a step costs most in products, which fewer columns do not spare.
_ALL_COLUMNS_CURVED, _THINNED_FROM_CURVED = 2500, 1200
_IN_USE = 0.003  # of its scale: the least value of a variable that counts as above zero
_MANY_COLUMNS, _WELL_IN_USE = 1000, 0.1  # of so many, a hint's small ones cost more than they save
_DUST = 0.05  # of the sum of all variables: the smallest ones, which a barrier keeps off zero
_INHERITED = 1.6  # rows from each hint, for each variable that it uses
_KEPT = 1.8  # rows that stay, for each variable in use
_NEW_ROWS, _NEW_COLUMNS = 0.5, 0.4  # in a round, as a share of the set
_FEWEST_COLUMNS = 30  # that enter together; one by one, each would cost a round
_SHED_DUALS = 0.02  # the most of their sum that leaves with the rows of a round
_NEAR = 0.7  # rows this near to their bound, as a share of the worst miss, would be next
_WARM_SEED = 0.3  # rows for each column, beside those from the hints; a cold start takes one
_FEWEST = 50  # rows, or columns, that a round may add however small the set is
_SPARE_ROWS = 20  # beyond each share of rows, so that tiny sets settle in a round or two
_CANDIDATES = 3  # for each row that enters: its neighbours mostly mend with it
_SPARE_KEPT, _WORTH_SHEDDING = 100, 1.1  # rows beyond those kept; and how many times more to act
_HIDDEN = 0.05  # of the gap: what the cells of a term may hide
_MARGIN_COST, _LARGEST_MARGIN = 0.1, 1e-3  # of the accuracy and of the rows: a bound's tightening
_TO_BLAME = 0.3  # of a miss: cells that hide less would not mend it by splitting


class _Mean(Products):
    """The products of the mean of some points, which take no further products."""

    def __init__(self, parts: Sequence[Products]) -> None:
        super().__init__(np.mean([part.x for part in parts], axis=0))
        self._points, self.parts = parts, parts[0].parts

    def __missing__(self, operator: Operator) -> Vector:
        self[operator] = np.mean([part[operator] for part in self._points], axis=0)
        return self[operator]


class Selection:
    """Fills a restriction, and mends it after each answer."""

    def __init__(
        self,
        program: Program,
        weights: Vector,
        level: float,
        hints: Sequence[Hint],
        look: Callable[[Vector], Products],
        held: Held,
    ) -> None:
        self.program, self.level, self._held = program, level, held
        usable = np.flatnonzero(program.upper > 0)
        everything = _ALL_COLUMNS_CURVED if program.is_curved else _ALL_COLUMNS
        thinned_from = _THINNED_FROM_CURVED if program.is_curved else _THINNED_FROM
        stride = max(1, round(math.sqrt(len(usable) / thinned_from)))
        # Among very many variables few are used, and those are the larger for it.
        scale = np.minimum(stride * program.typical, np.maximum(program.upper, program.typical))
        if hints:
            known = [look(x) for x, _ in hints]
            products = known[0] if len(known) == 1 else _Mean(known)
            most = np.max([x for x, _ in hints], axis=0)
            is_many = np.sum(most > _IN_USE * scale) > _MANY_COLUMNS
            wanted = most > (_WELL_IN_USE if is_many else _IN_USE) * scale
        else:
            wanted = np.isin(np.arange(program.size), usable[::stride])
            known, products = [], Products(scale * wanted)
        restriction = Restriction(program, weights, level, products, scale, bool(hints), held)
        self.restriction, self.hinted = restriction, known
        wanted |= (program.lower > 0) | (len(usable) <= everything)
        restriction.add_columns(np.flatnonzero(wanted))
        if not len(restriction.columns):
            restriction.columns = np.zeros(1, np.int64)
        self._gone_rows: dict[Block, Indices] = {}
        self._gone_columns = np.zeros(program.size, bool)

        self._plain = [own for own in restriction.epigraphs if own.term.is_rowwise]
        self._hinged = [own for own in restriction.epigraphs if not own.term.is_rowwise]
        for epigraph in self._hinged:
            self._grow_cells(epigraph, products, 0.0, 0.0)
        for hint, (_, own_level) in zip(known, hints, strict=True):
            self._inherit(hint, own_level)
        self._grow_rows(products, seed=_WARM_SEED if hints else 1.0)

    def _used(self, x: Vector) -> int:
        sizes = np.sort(x / self.restriction.scale)
        return int(np.sum((sizes > _IN_USE) & (np.cumsum(sizes) > _DUST * sizes.sum())))

    def _inherit(self, products: Products, level: float) -> None:
        """Add the rows that are tightest at another solution."""
        loosening = max(0.0, self.program.violation(products, level))
        count, found = int(_INHERITED * self._used(products.x)) + _SPARE_ROWS, []
        for epigraph in self._plain:
            part = epigraph.term.part(products)
            above = epigraph.ceiling.above if epigraph.ceiling else ()
            allowed = max((other.value(products, level) for other in above), default=loosening)
            slack = allowed + part.term.limit(level) - part.term.rows(products, level)
            # At level 0 all perturbations give the same row.
            slack = (slack[:1] if level == 0 or self.level == 0 else slack).ravel()
            rows = _tightest(slack, count)
            found.append((epigraph, part, rows, slack[rows]))
        limit = np.sort(np.concatenate([[np.inf], *(slack for *_, slack in found)]))[:count][-1]
        for epigraph, part, rows, slack in found:
            scenarios, own = np.divmod(rows[slack <= limit], len(part.term))
            self.restriction.add_rows(epigraph, products, scenarios, own)

    def grow(self, products: Products, accuracy: float, gap: float) -> int:
        """Add what the last answer, of that gap, misses. Returns how many rows came in."""
        added = self._grow_rows(products) + self.restriction.add_planes()
        return added + sum(self._grow_cells(d, products, accuracy, gap) for d in self._hinged)

    def _grow_rows(self, products: Products, seed: float = 0.0) -> int:
        """Add missed rows or, to ``seed`` the set, that many per column of the tightest."""
        restriction, found = self.restriction, []
        for epigraph in self._plain:
            term = (part := epigraph.term.part(products)).term
            slack = epigraph.allowed + term.limit(self.level) - term.rows(products, self.level)
            for block in epigraph.blocks.values():
                assert isinstance(block, RowBlock)
                is_seen, seen = part.find(block.positions)
                is_held = term.worst_errors(products, self.level, seen) == block.errors[is_seen]
                slack[block.scenario, seen[is_held]] = np.inf
            slack = slack[:1] if self.level == 0 else slack
            found.append((epigraph, slack, slack.min(axis=0)))
        if any(d.term.implied and (seed or least.min() < 0) for d, _, least in found):
            found = [entry for entry in found if entry[0].term.implied or len(entry[0].term) == 1]
        budget = max(_FEWEST, int((seed or _NEW_ROWS) * len(restriction.columns)))
        wanted = [
            _tightest(least, max(np.sum(least < 0), _CANDIDATES * budget // len(found) + 1))
            if seed
            else np.flatnonzero(least < _NEAR * max(0, -least.min()))
            for *_, least in found
        ]
        shares, added = np.sqrt([len(rows) for rows in wanted]), 0
        for (epigraph, slack, least), rows, share in zip(found, wanted, shares, strict=True):
            if len(rows):
                granted = math.ceil(budget * share / shares.sum())
                count = min(granted, _SPARE_ROWS + len(rows) // _CANDIDATES)
                chosen = spread_out(least, rows, count)
                restriction.add_rows(epigraph, products, slack[:, chosen].argmin(axis=0), chosen)
                added += len(chosen)
        return added

    def _grow_cells(
        self, epigraph: Epigraph, products: Products, accuracy: float, gap: float
    ) -> int:
        """Split the cells of a tail or an excess, and add its worst scenario if it is missed."""
        restriction, term, ceiling, added = self.restriction, epigraph.term, epigraph.ceiling, 0
        missed = term.values(products, self.level) - epigraph.allowed
        worst = int(missed.argmax())
        rows = {k: term.rows_in(products, self.level, k) for k in (*epigraph.blocks, worst)}
        small = _HIDDEN * max(gap, accuracy)
        harmless = 2 * small / ceiling.worth if ceiling and ceiling.worth else 0.0
        # A bound's cells may hide this much, at a small cost in the objective. Its scenarios pass
        # their prices on to each other, and a margin that has become dear would spoil the proof.
        prices = sum(block.duals[-1] for block in epigraph.blocks.values()) + 1e-300
        largest = max(np.abs(own).max() for own in rows.values())
        margin = min(_MARGIN_COST * accuracy / prices, _LARGEST_MARGIN * largest)
        for scenario, block in epigraph.blocks.items():
            assert isinstance(block, CellBlock)
            price = block.duals[-1] + 1e-300
            free = block.cvar_threshold
            threshold = free.value if free else term.reduction.threshold
            hidden = (each := block.hidden(rows[scenario], threshold)).sum()
            if ceiling is None and restriction.may_tighten:
                is_small = missed[scenario] > 0 and block.margin < 0.5 * margin
                if is_small or block.margin > 2 * margin:
                    block.margin = margin
                    restriction.changed()
            spoils = missed[scenario] > harmless and hidden > _TO_BLAME * missed[scenario]
            if spoils or price * hidden > small:
                added += block.split(rows[scenario], threshold, each)
        if worst not in epigraph.blocks and (not epigraph.blocks or missed[worst] > harmless):
            restriction.add_block(epigraph, block := CellBlock(term, ceiling, worst, self.level))
            block.start(rows[worst])
            if isinstance(term.reduction, Tail):
                size = max(map(term.magnitude, (products, Products(self.program.typical))))
                block.cvar_threshold = Variable(block.reduction.cvar_threshold(rows[worst]), size)
                restriction.variables.append(block.cvar_threshold)
            added += len(block.ids)
        if added:
            restriction.changed()
        return added

    def hold_worse_scenarios(self, products: Products) -> bool:
        """Note those of curved terms that are worse than any held, for a new start; if any are."""
        wanted = {t: t.wanted_scenarios(products, self.level, own) for t, own in self._held.items()}
        for term, new in wanted.items():
            self._held[term] = [*self._held[term], *new]
        return any(wanted.values())

    def _vertex_size(self) -> int:
        """About how many variables a solution uses: no more than it has rows, if all are linear."""
        restriction = self.restriction
        return self._used(restriction.x) if restriction.is_curved else restriction.row_count

    def price(self, reduced: Vector) -> int:
        """Add the columns whose absence costs most. Returns how many came in."""
        restriction = self.restriction
        loss = np.where(self.program.upper > 0, reduced * restriction.scale, np.inf)
        loss[restriction.columns] = np.inf
        wanted: Indices = np.flatnonzero(loss < 0)
        if 0 < len(wanted) < _FEWEST_COLUMNS:
            wanted = _tightest(loss, _FEWEST_COLUMNS)
        size = min(len(restriction.columns), self._vertex_size())
        chosen = spread_out(loss, wanted, max(_FEWEST, int(_NEW_COLUMNS * size)))
        return restriction.add_columns(chosen)

    def shed(self, products: Products, reduced: Vector | None) -> None:
        """Drop the rows with most room, and the dearest of the columns that outnumber the rows."""
        restriction, room = self.restriction, {}
        for block in restriction.blocks:
            # A lone row may be all that keeps a ceiling from falling without end.
            if isinstance(block, RowBlock) and len(block.term) > 1:
                is_seen, seen = (part := block.term.part(products)).find(block.positions)
                rows, own = np.zeros(len(block.ids)), (block.scenario, seen, block.errors[is_seen])
                rows[is_seen] = part.term.chosen_rows(products, self.level, *own)
                allowed = block.ceiling.value if block.ceiling else 0.0
                room[block] = allowed + block.bounds() - rows
        ranked = np.sort(np.concatenate([np.zeros(0), *room.values()]))
        enough = int(_KEPT * self._used(products.x)) + _SPARE_KEPT
        if len(ranked) > _WORTH_SHEDDING * enough:
            limit = max(ranked[enough], -2 * ranked[0])
            duals = {block: block.duals for block in room}
            prices = np.sort(np.concatenate([[0.0], *duals.values()]))
            dear = prices[np.searchsorted(np.cumsum(prices), _SHED_DUALS * prices.sum())]
            for block, slack in room.items():
                gone = self._gone_rows.get(block, block.ids[:0])
                kept = (slack <= limit) | np.isin(block.ids, gone)
                kept[: len(duals[block])] |= duals[block] > dear
                self._gone_rows[block] = np.r_[gone, block.ids[~kept]]
                block.keep(kept)

        columns = restriction.columns
        surplus = len(columns) - max(_SHED_FROM, 2 * self._vertex_size())
        if reduced is not None and surplus > 0 and self.program.envelope is None:
            free = (self.program.lower == 0) & (products.x > 0) & (reduced > 0)
            free &= ~self._gone_columns
            dearest = np.argsort(np.where(free, products.x / restriction.scale, np.inf))[:surplus]
            self._gone_columns[dearest[free[dearest]]] = True
            restriction.columns = np.setdiff1d(columns, dearest[free[dearest]])


def spread_out(values: Vector, candidates: Indices, count: int) -> Indices:
    """The least of each of ``count`` runs of candidates.

    Neighbouring rows are nearly alike, so the tightest rows overall would all mend one hot spot.
    """
    if len(candidates) <= count:
        return candidates
    runs = np.arange(len(candidates)) * count // len(candidates)
    own = values[candidates]
    least = np.minimum.reduceat(own, np.searchsorted(runs, np.arange(count)))
    best = np.flatnonzero(own == least[runs])
    return candidates[best[np.searchsorted(runs[best], np.arange(count))]]


def _tightest(slack: Vector, count: int) -> Indices:
    chosen = np.argpartition(slack, min(count, len(slack)) - 1)[:count]
    return np.sort(chosen[np.isfinite(slack[chosen])])
