"""Keeping as many as can be kept of some bounds that rank alike."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, islice

from matrad_invrob.arrays import Vector
from matrad_invrob.monitor import stage
from matrad_invrob.planning.problem import TOLERANCE_GY
from matrad_invrob.planning.ranks.trials import Numbered, Push, Trials

_IN_THE_WAY, _SOME = 0.1, 1e-3  # of the highest price, and in Gy for a Gy: the least that counts
_EXCHANGES, _SETS_LOOKED_AT = 12, 50_000


@dataclass(frozen=True)
class Kept:
    """A plan that keeps all but the bounds of ``failed``, with the push for each of those."""

    x: Vector
    failed: Mapping[int, Push]


def in_the_way(push: Push, but: int | None = None, share: float = _IN_THE_WAY) -> list[int]:
    """The bounds whose loosening would lessen a miss most, the first of them first."""
    prices = {number: price for number, price in push.prices.items() if number != but}
    least = max(_SOME, share * max(prices.values(), default=0.0))
    return sorted((k for k in prices if prices[k] >= least), key=prices.__getitem__, reverse=True)


def keep_most(trials: Trials, held: Numbered, group: Numbered, x: Vector, level: float) -> Kept:
    """As many of ``group`` as are found to go with ``held``, from a plan that keeps those.

    The bounds are taken in one by one. Each failure shows a conflict, and to give up fewer, a
    smaller set is tried that has a member of every conflict so far.
    """

    def in_turn(x: Vector, last: Collection[int]) -> Kept:
        kept, failed, misses = dict(held), {}, trials.misses(group, x, level)
        left = sorted(group, key=lambda k: (k in last, misses[k] / (abs(group[k].dose) or 1.0)))
        for number in left:
            if misses[number] > TOLERANCE_GY:
                with stage(f"trying {group[number].label}"):
                    push = trials.push(kept, {number: group[number]}, x, level)
                if not push.is_met:
                    failed[number] = push
                    conflicts.append({number, *in_the_way(push, share=0.0)} & group.keys())
                    continue
                misses = trials.misses(group, x := push.x, level)
            kept[number] = group[number]
        return Kept(x, failed)

    def smaller_sets() -> Iterator[tuple[int, ...]]:
        members = sorted(set().union(*conflicts))
        sets = (own for size in range(1, len(best.failed)) for own in combinations(members, size))
        for own in islice(sets, _SETS_LOOKED_AT):
            if own not in tried and all(conflict.intersection(own) for conflict in conflicts):
                yield own

    conflicts: list[set[int]] = []
    best, tried = in_turn(x, ()), set[tuple[int, ...]]()
    while len(tried) < _EXCHANGES and (given_up := next(smaller_sets(), None)):
        tried.add(given_up)
        best = min(best, in_turn(best.x, given_up), key=lambda own: len(own.failed))
    return best
