"""One weighted sum at one level, restricted to a working set of rows and columns."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.cuts import Cut, prove
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.backend import Answer, SmallProgram
from matrad_invrob.solvers.linalg.dense_rows import Band, DenseRows
from matrad_invrob.solvers.working_set.blocks import Block, CellBlock, RowBlock
from matrad_invrob.solvers.working_set.epigraph import Epigraph, Held, Lowering, Reader

_TERM_BITS, _ID_BITS = 14, 34  # a row's id is made of its perturbation, its term and its own id
_FURTHER = 10  # times the reach of x, which the further variables must never be in the way of


class Restriction:
    """A working set, the small program that it stands for, and the way back from its answer.

    Beside the chosen ``columns``, that program has a variable for each objective that is not
    linear, for the parts of composites, and for the threshold of each tail.
    All other columns are held at zero.
    """

    def __init__(
        self,
        program: Program,
        weights: Vector,
        level: float,
        products: Products,
        scale: Vector,
        is_hinted: bool,
        held: Held,
    ) -> None:
        self.program, self.weights, self.level = program, weights, level
        self.x, self.scale, self._is_hinted = products.x, scale, is_hinted
        self._first = self.x
        self.columns: Indices = np.zeros(0, np.int64)
        self.blocks: list[Block] = []
        self._names: dict[Block, int] = {}
        self.may_tighten = True
        self._planes, self._plane_bounds = sp.csr_array((0, program.size)), np.zeros(0)
        if program.envelope and program.envelope.fixed:
            self._planes, self._plane_bounds = program.envelope.fixed
            self.columns = np.unique(self._planes.indices).astype(np.int64)
        self._cost = np.zeros(program.size)
        self._linear: list[Multipliers] = []
        self._lp: SmallProgram | None = None
        self._band = Band()

        self._margin, self._curved_costs = 0.0, np.zeros(program.size)  # of the lowering's rows
        self.products: Products | None = None  # of the last answer, if the back end made them

        self._lowering = lowering = Lowering(products, Products(program.typical), level, held)
        self._readers: list[tuple[Reader, int | None]] = [
            (lowering.hold(function, None), None) for function in program.constraints
        ]
        for number in map(int, np.flatnonzero(weights > 0)):
            self._add_objective(program.objectives[number], number, lowering)
        self.epigraphs, self.variables = lowering.epigraphs, lowering.variables
        self.is_curved = bool(lowering.terms) or any(row.squares for row in lowering.rows)

    def _add_objective(
        self, options: tuple[Function, ...], number: int, lowering: Lowering
    ) -> None:
        weight, term = float(self.weights[number]), options[0]
        if len(options) == 1 and isinstance(term, Term) and term.is_linear:
            one = np.array([weight])
            self._linear.append(Multipliers(term, number, 0, np.zeros(1, int), one, weight))
            for operator, factor in term.combinations(self.level, 0)[0]:
                self._cost += factor * operator.transpose(term.index, one)
            return
        ceiling = lowering.ceiling(*options, worth=weight)
        ceiling.cost = weight
        self._readers += [(lowering.hold(option, ceiling), number) for option in options]

    # Changes.

    def changed(self) -> None:
        """Have the small program built anew."""
        self._lp = None

    def restart(self, may_tighten: bool) -> None:
        """After a stall, go back to the first guess, and have curved rows start further inside."""
        self.x, self._is_hinted, self.may_tighten = self._first, False, may_tighten
        for variable in self.variables:
            variable.value = variable.first
        self.changed()

    def add_block(self, epigraph: Epigraph, block: Block) -> None:
        """Take in another perturbation of a term."""
        epigraph.blocks[block.scenario] = block
        self.blocks.append(block)
        self._names[block] = 1 + self.epigraphs.index(epigraph) + (block.scenario << _TERM_BITS)

    def add_rows(
        self, epigraph: Epigraph, products: Products, scenarios: Indices, rows: Indices
    ) -> None:
        """Take in rows of a term's part, each for its perturbation and its worst error there."""
        part = epigraph.term.part(products)
        positions, errors = part.in_whole(rows), part.term.worst_errors(products, self.level, rows)
        for scenario in map(int, np.unique(scenarios)):
            if scenario not in epigraph.blocks:
                new = RowBlock(epigraph.term, epigraph.ceiling, scenario, self.level)
                self.add_block(epigraph, new)
            block = epigraph.blocks[scenario]
            assert isinstance(block, RowBlock)
            block.add(positions[scenarios == scenario], errors[scenarios == scenario])
            self.changed()

    def add_columns(self, wanted: Indices) -> int:
        """Take in columns. Returns how many were new."""
        columns = np.union1d(self.columns, wanted[self.program.upper[wanted] > 0])
        added = len(columns) - len(self.columns)
        if added:
            self.columns = columns
            self.changed()
        return added

    def add_planes(self) -> int:
        """Take in the envelope's planes that cut the last answer off. Returns how many."""
        if self.program.envelope is None:
            return 0
        planes, bounds = self.program.envelope.planes(self.x)
        if len(bounds):
            self._planes = sp.vstack([self._planes, planes], format="csr")
            self._plane_bounds = np.r_[self._plane_bounds, bounds]
            self.add_columns(np.unique(planes.indices))
            self.changed()
        return len(bounds)

    @property
    def row_count(self) -> int:
        """How many dense rows there are."""
        return sum(len(block.ids) for block in self.blocks)

    @property
    def lacks_columns(self) -> bool:
        """Whether some variables are held at zero."""
        return bool(len(self.columns) < np.sum(self.program.upper > 0))

    def _constraints(self) -> list[Block]:
        return [block for block in self.blocks if block.ceiling is None]

    def tighten(self, margin: float) -> None:
        """Tighten all constraints further, for a back end that misses its own rows."""
        self._margin += margin
        for block in self._constraints():
            block.margin += margin
        self.changed()

    def relax(self) -> None:
        """Undo all tightening for good, and use a part of the tolerance."""
        self.may_tighten, self._margin = False, -self.program.tolerance / 2
        for block in self._constraints():
            block.margin = self._margin
        self.changed()

    # The small program, there and back.

    def small_program(self, box: float) -> SmallProgram:
        """The restricted program, in a box of at most ``box`` times the variables' scale."""
        if self._lp is None:
            self._lp = self._build(box)
        return self._lp

    def _build(self, box: float) -> SmallProgram:
        program, columns = self.program, self.columns
        slot = {key: number for number, key in enumerate(self.variables)}
        counts = [len(block.ids) + isinstance(block, CellBlock) for block in self.blocks]
        curved = self._lowering.curved(columns, program.size, self._margin, self._is_hinted)
        self._ends = np.cumsum([0, *counts, 0 if self.is_curved else len(curved.limits)])
        further = np.zeros((self._ends[-1], len(slot)))
        dense = DenseRows({}, columns, further, self._band)
        bounds, ids = np.empty(len(dense)), np.empty(len(dense), np.int64)
        parents, hinge_weights = np.full(len(dense), -1), np.zeros(len(dense))
        origins = np.zeros(len(dense), np.int64)
        if not self.is_curved:  # then the rows of sums are linear ones
            sums = slice(self._ends[-2], None)
            further[sums] = curved.linear
            bounds[sums], ids[sums] = curved.limits, -1 - np.arange(len(curved.limits))
        for block, first in zip(self.blocks, self._ends, strict=False):
            row = first
            for piece in block.pieces():
                dense.pieces[row] = piece
                row += len(piece)
            name = self._names[block] << _ID_BITS
            ids[first:row] = name + 1 + block.ids
            if isinstance(block, RowBlock):
                bounds[first:row], summing = block.bounds(), slice(first, row)
            elif isinstance(block, CellBlock):
                # The cells are hinges, and one more row sums them.
                term, summing = block.term, slice(row, row + 1)
                ids[row] = name
                origins[first:row] = name + 1 + block.origins[block.ids]
                bounds[first:row] = 0.0 if block.cvar_threshold else term.reduction.threshold
                bounds[row] = term.limit(self.level) - block.margin
                parents[first:row], hinge_weights[first:row] = row, block.cap * block.sizes()
                if free := block.cvar_threshold:
                    further[first:row, slot[free]], further[row, slot[free]] = -1.0, 1.0
            if block.ceiling:
                further[summing, slot[block.ceiling]] = -1.0

        table = [(v.value, v.size, v.cost, v.is_positive) for v in self.variables]
        values, sizes, costs, positive = np.array(table, dtype=float).reshape(-1, 4).T
        scale, lower = self.scale[columns], program.lower[columns]
        # A fixed variable gets a sliver of room, which ``take`` removes again.
        upper = np.clip(program.upper[columns], lower + 1e-10 * scale, lower + box * scale)
        planes = self._planes[:, columns]
        planes.resize((planes.shape[0], dense.shape[1]))
        hinges = np.flatnonzero(parents >= 0)
        return SmallProgram(
            cost=np.r_[self._cost[columns], costs],
            lower=np.r_[lower, -_FURTHER * box * sizes * (1 - positive)],
            upper=np.r_[upper, _FURTHER * box * sizes],
            dense=dense,
            sparse=planes,
            bounds=np.r_[bounds, self._plane_bounds],
            hinges=hinges,
            parents=parents[hinges],
            hinge_weights=hinge_weights[hinges],
            guess=np.r_[self.x[columns], values],
            scale=np.r_[scale, sizes],
            tolerance=program.tolerance,
            row_ids=np.r_[ids, np.arange(len(self._plane_bounds))],
            column_ids=np.r_[columns, program.size + np.arange(len(slot))],
            origins=origins[hinges],
            curved=curved if self.is_curved else None,
        )

    def take(self, answer: Answer) -> None:
        """Read a back end's answer to the last small program."""
        x = np.zeros(self.program.size)
        x[self.columns] = answer.x[: len(self.columns)]
        self.x = np.clip(x, self.program.lower, self.program.upper)
        for variable, value in zip(self.variables, answer.x[len(self.columns) :], strict=True):
            variable.value = value
        lowering, rows = self._lowering, np.split(np.maximum(answer.duals, 0.0), self._ends[1:])
        *duals, lowering.duals, self._plane_duals = rows
        for block, own in zip(self.blocks, duals, strict=True):
            block.duals = own
        if answer.curved:
            lowering.duals, lowering.multipliers, self._curved_costs, products = answer.curved
            self.products = products if np.array_equal(products.x, self.x) else None

    def multipliers(self) -> list[Multipliers]:
        """The last answer's duals, those of each objective scaled to sum to its weight.

        Those of curved rows balance each other too finely for that, and stay as they are.
        """
        parts = [replace(p, objective=number) for read, number in self._readers for p in read()]
        scale: dict[int | None, float] = {None: 1.0}
        for number, weight in enumerate(self.weights):
            total = sum(part.total for part in parts if part.objective == number)
            scale[number] = 1.0 if self.is_curved else weight / total if total > 0 else 0.0
        return self._linear + [part.scaled(scale[part.objective]) for part in parts]

    def reduced_costs(self) -> Vector:
        """Those of all columns, under the last answer's duals."""
        costs = self._cost + self._plane_duals @ self._planes + self._curved_costs
        for block in self.blocks:
            row = 0
            for piece in block.pieces():
                costs += block.duals[row : row + len(piece)] @ piece.entries
                row += len(piece)
        return costs

    def certificate(self, values: Vector) -> tuple[Cut, float]:
        """The cut that the last answer proves, and how far these objective values lie above it."""
        duals = self._plane_duals
        planes = duals @ self._planes, float(np.sum(duals * self._plane_bounds))
        cut = prove(self.program, self.level, self.multipliers(), planes)
        sizes = np.abs(values) + 1e-300
        if self.is_curved and (proved := cut.own[0] @ sizes) > 0:
            cut = cut.scaled(float(self.weights @ sizes / proved))
        weights, bound = cut.own
        return cut, float(weights @ values - bound + np.abs(weights - self.weights) @ sizes)
