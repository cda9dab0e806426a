"""The operator protocol, the cost model, iterative refinement and tightening."""

from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import WORLD, dense_multiscale, gathered, mine, uneven, uniform, wave

from hpcms import ConvergenceError, Matern, MultiscaleInterpolator
from hpcms.linalg.refinement import Solution, refine, tighten_until_success
from hpcms.methods.solver.cost_model import cheapest_operator
from hpcms.methods.solver.operators import OPERATORS, MatrixTraits, Operator


@dataclass(frozen=True, eq=False)
class RoundedOperator(Operator):
    """An inexact operator that the package does not know: the entries rounded to some digits."""

    name = "rounded"
    is_exact = False
    digits: int = 0

    @staticmethod
    def cost(traits):
        return 0.0

    @staticmethod
    def memory(traits):
        return 8 * traits.row_length

    def tighten(self, ridge, ksp, target):
        return (replace(self, digits=digits) for digits in range(9))

    @contextmanager
    def build(self, ridge, ksp):
        tree = self.sources.centres
        points = gathered(tree.points)
        inverse = np.linalg.pinv(self.sources.kernel(cdist(points, points)).round(self.digits))

        def solve(rhs, target):
            return Solution((inverse @ gathered(rhs))[tree.numbers], 1)

        yield solve, {"entries_per_row": self.digits}


def test_a_new_operator_is_chosen_tightened_and_refined(monkeypatch):
    monkeypatch.setitem(OPERATORS, "rounded", RoundedOperator)
    kernel, points, queries = Matern(0.5), uniform(150), uniform(40, seed=1)
    model = MultiscaleInterpolator(kernel, trend=None, tolerance=1e-11)
    model.fit_levels([(uneven(points), wave(uneven(points)), 0.3)])
    (level,) = model.report_["levels"]
    assert level["operator"] == "rounded"
    assert 0 < level["entries_per_row"] < 6
    expected = dense_multiscale(kernel, [(points, wave(points), 0.3)], queries)
    assert_allclose(model.predict(queries), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("dim", "fmm", "samplet"), [(1, 200, 300), (2, 800, 3000), (3, 5000, 15000)]
)
def test_the_cost_model_switches_where_the_manual_says(dim, fmm, samplet):
    def chosen(row_length, needs_entries=False, is_expandable=True, compression=None):
        traits = MatrixTraits(dim, row_length, is_expandable, compression)
        return cheapest_operator(traits, needs_entries).name

    assert [chosen(fmm), chosen(fmm + 1), chosen(1e9)] == ["sparse", "fast-sum", "fast-sum"]
    for asked in {"needs_entries": True}, {"compression": 1e-6}:
        assert [chosen(samplet, **asked), chosen(samplet + 1, **asked)] == ["sparse", "samplet"]
    assert chosen(1e9, is_expandable=False) == "sparse"


def nearby_system(seed, perturbation):
    random = np.random.default_rng(seed)
    matrix = np.eye(30) + 0.05 * random.normal(size=(30, 30))
    rough = np.linalg.inv(matrix + perturbation * random.normal(size=(30, 30)))
    rhs = random.normal(size=(30, 3)) * [1, 1e-6, 0]

    def solve(residual, target):
        return Solution(uneven(rough @ gathered(residual)), 1)

    return matrix, rhs, (WORLD, solve, lambda c: uneven(matrix @ gathered(c)), uneven(rhs), 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_refinement_reaches_the_exact_solution_in_each_column(seed):
    matrix, rhs, arguments = nearby_system(seed, 0.01)
    found = refine(*arguments)
    assert_allclose(gathered(found.coefficients), np.linalg.solve(matrix, rhs), atol=1e-11)
    assert 3 < found.iterations < 20


def test_refinement_that_stalls_is_an_error_unless_it_is_allowed():
    matrix, rhs, arguments = nearby_system(0, 1.0)
    with pytest.raises(ConvergenceError, match="does not reduce"):
        refine(*arguments)
    stalled = refine(*arguments, may_stall=True)
    assert stalled.iterations == 1
    left = np.linalg.norm(rhs - matrix @ gathered(stalled.coefficients), axis=0)
    assert (left <= np.linalg.norm(rhs, axis=0)).all()


def test_refinement_does_not_take_nan_for_convergence():
    _, _, (comm, solve, product, rhs, target) = nearby_system(0, 0.01)
    with pytest.raises(ConvergenceError):
        refine(comm, solve, product, rhs * [1, np.nan, 1], target)


def test_a_levels_own_options_have_a_say_in_its_operator():
    from hpcms.linalg.petsc import options_under

    points = mine(uniform(300, 1))
    with options_under("multiscale_level1_", {"pc_type": "bjacobi"}):
        model = MultiscaleInterpolator(Matern(0.5)).fit_levels([(points, wave(points), 0.3)])
    assert model.report_["levels"][0]["operator"] == "sparse"


def test_tightening_stops_at_the_first_success_or_raises_the_last_error():
    def attempt(digits):
        if digits < 3:
            raise ConvergenceError(f"{digits} digits")
        return digits

    settings = iter(range(9))
    assert (tighten_until_success(attempt, settings), next(settings)) == (3, 4)
    with pytest.raises(ConvergenceError, match="2 digits"):
        tighten_until_success(attempt, range(3))
