"""One weighted sum at one level, restricted to a working set of rows and columns."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.cuts import Cut, Multipliers, prove
from matrad_invrob.program.model import Program
from matrad_invrob.program.terms import Images, Term
from matrad_invrob.solvers.blocks import Block, CellBlock, RowBlock
from matrad_invrob.solvers.linear import Answer, LinearProgram
from matrad_invrob.solvers.rows import transposed

_TERM_BITS, _ID_BITS = 14, 34  # a row's id is made of its spread, its term and its own id


class Restriction:
    """A working set, the linear program that it stands for, and the way back from its answer.

    Beside the chosen ``columns``, that program has a variable for each objective that is not
    linear, and one for the threshold of each tail. All other columns are held at zero.
    """

    def __init__(
        self, program: Program, weights: Vector, level: float, images: Images, scale: Vector
    ) -> None:
        self.program, self.weights, self.level = program, weights, level
        self.x, self.scale = images.x, scale
        self.columns: Indices = np.zeros(0, np.int64)
        self.blocks: list[Block] = []
        self.terms: list[tuple[Term, int | None]] = []  # those that need rows
        # The further variables, by objective number or by block: value now, order of magnitude.
        self.extras: dict[int | Block, tuple[float, float]] = {}
        self.duals: dict[Block, Vector] = {}
        self.may_tighten = True
        self._planes, self._plane_bounds = sp.csr_array((0, program.size)), np.zeros(0)
        self._cost = np.zeros(program.size)
        self._linear: list[Multipliers] = []
        self._places = {term: place for place, (term, _) in enumerate(program.terms())}
        self._lp: LinearProgram | None = None

        typical = Images(program.typical)
        for term, number in program.terms():
            if number is None:
                self.terms.append((term, None))
            elif weights[number] > 0:
                self._add_objective(term, number, images, typical)

    def _add_objective(self, term: Term, number: int, images: Images, typical: Images) -> None:
        weight = self.weights[number]
        if term.is_linear and len(self.program.objectives[number]) == 1:
            one = np.array([weight])
            self._linear.append(Multipliers(term, number, 0, np.zeros(1, int), one, weight))
            for operator, factor in term.at(self.level, 0):
                self._cost += factor * operator.transpose(term.index, one)
            return
        self.terms.append((term, number))
        value, size = self.extras.get(number, (-np.inf, 0.0))
        value, size = max(value, term.value(images, self.level)), max(size, term.magnitude(typical))
        self.extras[number] = value, size

    def allowed(self, number: int | None) -> float:
        """What a term may reach: 0 for a constraint, and its variable for an objective."""
        return 0.0 if number is None else self.extras[number][0]

    # Changes.

    def changed(self) -> None:
        """Have the linear program built anew."""
        self._lp = None

    def add_rows(self, term: Term, number: int | None, variants: Indices, rows: Indices) -> None:
        """Take in rows of a rowwise term, each for its spread, unless they are there."""
        own = {b.variant: b for b in self.blocks if b.term is term and isinstance(b, RowBlock)}
        for variant in map(int, np.unique(variants)):
            if variant not in own:
                own[variant] = RowBlock(term, number, variant, self.level)
                self.blocks.append(own[variant])
            own[variant].add(np.setdiff1d(rows[variants == variant], own[variant].ids))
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

    @property
    def is_tightened(self) -> bool:
        """Whether some bound is tighter than in the program."""
        return any(block.margin > 0 for block in self.blocks)

    def tighten(self, margin: float) -> None:
        """Tighten all constraints further, for a back end that misses its own rows."""
        for block in self.blocks:
            if block.objective is None:
                block.margin += margin
        self.changed()

    def relax(self) -> None:
        """Undo all tightening for good, and use a part of the tolerance."""
        self.may_tighten = False
        for block in self.blocks:
            block.margin = -self.program.tolerance / 2 if block.objective is None else 0.0
        self.changed()

    # The linear program, there and back.

    def linear_program(self, reach: float) -> LinearProgram:
        """The restricted program, in a box of at most ``reach`` times the variables' scale."""
        if self._lp is None:
            self._lp = self._build(reach)
        return self._lp

    def _build(self, reach: float) -> LinearProgram:
        program, columns, width = self.program, self.columns, len(self.columns)
        slot = {key: width + number for number, key in enumerate(self.extras)}
        counts = [len(block.ids) + isinstance(block, CellBlock) for block in self.blocks]
        self._ends = np.cumsum([0, *counts])
        dense = np.empty((self._ends[-1], width + len(slot)))
        dense[:, width:] = 0.0
        bounds, ids = np.empty(len(dense)), np.empty(len(dense), np.int64)
        parents, hinge_weights = np.full(len(dense), -1), np.zeros(len(dense))
        origins = np.zeros(len(dense), np.int64)
        for block, first in zip(self.blocks, self._ends, strict=False):
            row = first
            for part in block.matrix():
                # With mode "raise", NumPy would write to a buffer first.
                part.take(columns, 1, dense[row : row + len(part), :width], mode="clip")
                row += len(part)
            name = (1 + self._places[block.term] + (block.variant << _TERM_BITS)) << _ID_BITS
            ids[first:row] = name + 1 + block.ids
            if isinstance(block, RowBlock):
                bounds[first:row], summing = block.bounds(), slice(first, row)
            elif isinstance(block, CellBlock):
                # The cells are hinges, and one more row sums them.
                term, summing = block.term, slice(row, row + 1)
                dense[row, :width], ids[row] = 0.0, name
                origins[first:row] = name + 1 + block.origins[block.ids]
                bounds[first:row] = 0.0 if block in slot else term.reduction.threshold
                bounds[row] = term.limit(self.level) - block.margin
                parents[first:row], hinge_weights[first:row] = row, block.cap * block.sizes()
                if block in slot:
                    dense[first:row, slot[block]], dense[row, slot[block]] = -1.0, 1.0
            if block.objective is not None:
                dense[summing, slot[block.objective]] = -1.0

        values, sizes = np.array(list(self.extras.values())).reshape(-1, 2).T
        costs = [self.weights[key] if isinstance(key, int) else 0.0 for key in self.extras]
        scale, lower = self.scale[columns], program.lower[columns]
        # A fixed variable gets a sliver of room, which ``take`` removes again.
        upper = np.clip(program.upper[columns], lower + 1e-10 * scale, lower + reach * scale)
        planes = self._planes[:, columns]
        planes.resize((planes.shape[0], dense.shape[1]))
        hinges = np.flatnonzero(parents >= 0)
        return LinearProgram(
            cost=np.r_[self._cost[columns], costs],
            lower=np.r_[lower, -10 * reach * sizes],
            upper=np.r_[upper, 10 * reach * sizes],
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
        )

    def take(self, answer: Answer) -> None:
        """Read a back end's answer to the last linear program."""
        x = np.zeros(self.program.size)
        x[self.columns] = answer.x[: len(self.columns)]
        self.x = np.clip(x, self.program.lower, self.program.upper)
        for key, value in zip(self.extras, answer.x[len(self.columns) :], strict=True):
            self.extras[key] = (value, self.extras[key][1])
        *duals, self._plane_duals = np.split(np.maximum(answer.duals, 0.0), self._ends[1:])
        self.duals = dict(zip(self.blocks, duals, strict=True))

    def multipliers(self) -> list[Multipliers]:
        """The last answer's duals, those of each objective scaled to sum to its weight."""
        parts = [block.multipliers(duals) for block, duals in self.duals.items()]
        scale: dict[int | None, float] = {None: 1.0}
        for number, weight in enumerate(self.weights):
            total = sum(part.total for part in parts if part.objective == number)
            scale[number] = weight / total if total > 0 else 0.0
        return self._linear + [
            replace(p, values=p.values * scale[p.objective], total=p.total * scale[p.objective])
            for p in parts
        ]

    def reduced_costs(self) -> Vector:
        """Those of all columns, under the last answer's duals."""
        costs = self._cost + self._plane_duals @ self._planes
        for block, duals in self.duals.items():
            row = 0
            for part in block.matrix():
                costs += transposed(part, duals[row : row + len(part)])
                row += len(part)
        return costs

    def certificate(self) -> Cut:
        """The cut that the last answer proves for the whole program."""
        duals = self._plane_duals
        planes = duals @ self._planes, float(np.sum(duals * self._plane_bounds))
        return prove(self.program, self.level, self.multipliers(), planes)
