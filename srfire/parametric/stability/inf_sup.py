"""Prove the charts of `runtime.inf_sup`, as far as some values need them.

A chart takes the first test map of `pencils.py` that suits the form at its centre. Anchors are then proven where its
bound falls furthest short of what its witnesses allow. Values that it cannot serve get another chart.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...certify.error import FAILURE
from ...linalg.blocks import chunks
from ...linalg.dense import ratio
from ...linalg.noise import Stream, seed_sequence
from ...runtime.inf_sup import SHARP_ENOUGH, Chart, InfSup, Stable
from ...spectrum.lanczos import END_FAILURE
from ..space.training import Training
from .matrices import Singular, TermMatrices
from .pencils import Coercive, Enclosed, Natural, Pencil, Saddle, Unfit
from .resonances import NEWTON_STEPS, Resonances

Kind = TypeVar("Kind", bound=Pencil)

MAX_CHARTS, MAX_ANCHORS = 200, 300  # the anchors of one chart
_MOST_RUNS = int(0.9 * FAILURE / (2 * END_FAILURE))  # of Lanczos. The probes of a model with a norm take the rest.
_TERMS_AT_ONCE, _ROWS_AT_ONCE = 8, 16
_AIM = 0.4  # of what the witnesses allow. A ragged bound would send the training after its gaps.
_CLEAR = 100  # times its slack, which a constant must be to count
_LOOSE = 1e-4  # of the true constant. Down to here, one wide chart is worth the functions that its looseness costs.
_TRIALS = 8  # further samples of the training's law
_ALWAYS = 3  # singular centres, and no other, that show a form to be singular everywhere


@dataclass
class _Growing:
    """A chart, and how to make its pencil again."""

    chart: Chart
    kind: type[Pencil]
    centre: NDArray


class InfSupProof:
    """`bound` holds for any values. `extend_to` sees to it that it is also of use at some.

    Values near its `resonances` get no chart. Unless it `is_exact`, one that is not coercive rests on random starts.
    """

    def __init__(self, matrices: TermMatrices, seed: int, *, is_exact: bool) -> None:
        if is_exact and matrices.constraints.nullspace.shape[1]:
            raise ValueError("with a norm and a nullspace, the inf-sup constant has a probabilistic bound only")
        self._matrices, self._problem, self._box = matrices, matrices.problem, matrices.problem.given.box
        self._is_exact, self._charts, self._runs = is_exact, list[_Growing](), 0
        self._seeds = self._fresh_seeds(seed)
        self.bound, self.resonances = InfSup([], matrices.slack), Resonances(self._problem)

    @property
    def rests_on_chance(self) -> bool:
        return not self._is_exact and any(growing.kind is not Coercive for growing in self._charts)

    def extend_to(self, rows: NDArray) -> None:
        """Raises a ValueError if the form seems to be singular at all values."""
        thetas = self._problem.thetas(rows)
        rows = rows[np.sort(np.unique(thetas, axis=0, return_index=True)[1])]
        rows = rows[~self.resonances.are_near(rows)]
        for growing in self._charts:
            rows = rows[_quality(growing, self._problem.thetas(rows)) < _AIM]
        for growing in self._charts:
            rows = self._anchor(growing, rows)
        while len(rows) and len(self._charts) < MAX_CHARTS and self._has_runs_left:
            points = self.resonances.points(rows)
            middle = np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))
            centre, rows = rows[middle], np.delete(rows, middle, axis=0)
            if pencil := self._add_chart(centre):
                rows = self._anchor(self._charts[-1], rows, pencil)
            elif not self._charts and (len(self.resonances.rows) >= _ALWAYS or not len(rows)):
                raise ValueError(
                    f"in this norm the form is singular to rounding at {self._box.in_words(centre)}, and at each value "
                    "that was tried: give it boundary conditions, declare its nullspace, or weigh the norm's fields as "
                    "the form's units do"
                )
            rows = rows[~self.resonances.are_near(rows)]
        self._publish()

    def extend_over(self, training: Training) -> None:
        """To its values, and to more of its law until a whole sample falls in no gap between the anchors."""
        self.extend_to(training.rows)
        for _ in range(_TRIALS):
            rows = training.more()
            thetas = self._problem.thetas(rows := rows[~self.resonances.are_near(rows)])
            for growing in self._charts:
                thetas = thetas[_quality(growing, thetas) < SHARP_ENOUGH]
            if not len(thetas):
                return
            self.extend_to(rows)

    def _publish(self) -> None:
        """The bound stays the same object if nothing was added."""
        charts = [growing.chart for growing in self._charts]
        if list(map(id, charts)) != list(map(id, self.bound.charts)):
            self.bound = replace(self.bound, charts=charts)

    def _fresh_seeds(self, seed: int) -> Iterator[np.random.SeedSequence]:
        while True:
            self._runs += 1
            yield seed_sequence(seed, Stream.STARTS, self._runs)

    @property
    def _has_runs_left(self) -> bool:
        return self._runs + 2 * len(self._matrices.slack) + 2 * NEWTON_STEPS < _MOST_RUNS

    def _pencil(self, kind: type[Kind], row: NDArray) -> Kind:
        return kind(self._matrices, self._problem.thetas(row[None])[0], self._seeds, self._is_exact)

    def _add_chart(self, row: NDArray) -> Pencil | None:
        """Or else a singular value."""
        theta = self._problem.thetas(row[None])[0]
        if all(growing.kind is not Coercive for growing in self._charts):
            with suppress(Unfit):
                if self._adds(coercive := self._pencil(Coercive, row), row):
                    return coercive
        with suppress(Singular):
            natural = self._pencil(Natural, row)
            quotients = natural.least_singular()
            self.resonances.search(row, quotients, lambda near: self._pencil(Natural, near).least_singular())
            if self.resonances.are_near(row[None])[0]:
                return None
            with suppress(Unfit, Singular):
                saddle = self._pencil(Saddle, row)
                if saddle.scale > _LOOSE * quotients @ theta and self._adds(saddle, row):
                    return saddle
            if self._adds(natural, row):
                return natural
        self.resonances.add(row)
        return None

    def _adds(self, pencil: Pencil, row: NDArray) -> bool:
        """A chart with this centre, if the pencil serves there."""
        theta = self._problem.thetas(row[None])[0]
        first, units = pencil.enclose_alpha(theta), np.eye(len(theta))
        clear = _CLEAR * np.abs(theta) @ self._matrices.slack
        is_useful = (first.witnesses @ theta).min() > pencil.least_useful(theta[None], first.witnesses)[0]
        if not (is_useful and pencil.scale * max(first.lower[0], 0) > clear):
            return False
        parts = [pencil.enclose_terms(units[part]) for part in chunks(len(theta), _TERMS_AT_ONCE)]
        terms, slack = Enclosed(*map(np.concatenate, zip(*parts, strict=True))), self._matrices.slack / pencil.scale
        if not np.isfinite([terms.lower, terms.upper]).all():
            return False
        chart = Chart(pencil.scale, terms.lower - slack, terms.upper + slack, units[:0], np.zeros(0), terms.witnesses)
        self._charts.append(_Growing(self._with(chart, theta, first), type(pencil), row))
        return True

    def _anchor(self, growing: _Growing, rows: NDArray, pencil: Pencil | None = None) -> NDArray:
        """Returns the rows that the chart cannot serve."""
        thetas = self._problem.thetas(rows)
        quality = _quality(growing, thetas)
        is_fresh, is_open = np.ones(len(rows), bool), np.isfinite(quality) & (quality < _AIM)
        while is_open.any():
            # Anchors only raise the bound, so the rows whose old quality is worst are the ones to look at again.
            worst = np.flatnonzero(is_open)[np.argsort(quality[is_open], kind="stable")[:_ROWS_AT_ONCE]]
            if not is_fresh[worst[0]]:
                quality[worst], is_fresh[worst] = _quality(growing, thetas[worst]), True
                is_open &= np.isfinite(quality) & (quality < _AIM)
                continue
            if len(growing.chart.anchors) >= MAX_ANCHORS or not self._has_runs_left:
                return rows[_quality(growing, thetas) <= 0]
            pencil, theta = pencil or self._pencil(growing.kind, growing.centre), thetas[worst[0]]
            growing.chart = self._with(growing.chart, theta, pencil.enclose_alpha(theta))
            quality[worst[0]], is_open[worst[0]], is_fresh[:] = _quality(growing, theta[None])[0], False, False
        return rows[quality < SHARP_ENOUGH]

    def _with(self, chart: Chart, theta: NDArray, found: Enclosed) -> Chart:
        """An upper end is a lower one of -theta."""
        constants = np.concatenate([found.lower, -found.upper]) - np.abs(theta) @ self._matrices.slack / chart.scale
        kept = [found.lower[0] > 0, np.isfinite(found.upper[0]) and not len(chart.anchors)]
        return replace(
            chart,
            anchors=np.vstack([chart.anchors, np.array([theta, -theta])[kept]]),
            constants=np.append(chart.constants, constants[kept]),
            witnesses=np.vstack([chart.witnesses, found.witnesses]),
        )


def remembering(bound: Stable) -> Stable:
    """The same, for sweeps that come back to their values. A linear program costs as much as the rest of a query."""
    if not isinstance(bound, InfSup):
        return bound
    known: dict[bytes, float] = {}

    def remembered(thetas: NDArray) -> NDArray:
        keys = [theta.tobytes() for theta in thetas]
        if new := [number for number, key in enumerate(keys) if key not in known]:
            known.update(zip((keys[number] for number in new), bound(thetas[new]), strict=True))
        return np.array([known[key] for key in keys])

    return remembered


def _quality(growing: _Growing, thetas: NDArray) -> NDArray:
    """The chart's bound over the most that it could be, or minus infinity where even that is of no use."""
    chart = growing.chart
    most = (thetas @ chart.witnesses.T).min(axis=1)
    is_useful = most > growing.kind.least_useful(thetas, chart.witnesses)
    found = np.full(len(thetas), -np.inf)
    found[is_useful] = ratio(np.array([chart.least(theta) for theta in thetas[is_useful]]), most[is_useful])
    return found
