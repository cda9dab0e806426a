"""Parts and checkpoints that hold kernel coefficients, as the first release wrote them."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, WORLD, gathered, mine, once

import hpcms
from hpcms import Factor, FitWarning, Matern, SparseGridInterpolator
from hpcms.io.ledger import Ledger
from hpcms.io.model_file import read_header

STORED = ROOT / "tests" / "data" / "coefficients1-sparse-grid"
# The wide kernel's coefficients have lost their digits.
KERNELS = {"narrow": Matern(1.5, 1.0), "wide": Matern(2.5, 20.0)}
X = np.array([[1, 3, 5, 7], [15, 2, 9, 4], [6, 13, 1, 11]]) / 17


def f(x):
    return 1 + x[:, 0] * x[:, 1] - x[:, 2] ** 3 * x[:, 3]


def model_of(kernel, **settings):
    return SparseGridInterpolator([Factor.dyadic(KERNELS[kernel])] * 4, 3, **settings)


def expected(kernel):
    return model_of(kernel, method="surplus").fit(f)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fit_keeps_the_coefficients_that_have_their_digits(kernel, folder):
    checkpoint = once(lambda: shutil.copytree(STORED / f"{kernel}-fit", folder / "c"))
    model, exact = model_of(kernel).fit(f, checkpoint=checkpoint), expected(kernel)
    stored = Ledger(SimpleNamespace(comm=WORLD, folder=STORED / f"{kernel}-fit")).done
    assert (model.report_["resumed_entries"] == stored) == (kernel == "narrow")
    assert_allclose(model.predict(X), exact.predict(X), atol=1e-10)
    assert model.report_["estimated_error"] == exact.report_["estimated_error"]
    again = model.fit(f, checkpoint=checkpoint)
    assert again.report_["resumed_entries"] == again.report_["entries"]
    assert_allclose(again.predict(X), exact.predict(X), atol=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_stream_goes_on_only_where_the_matrices_are_well_conditioned(kernel, folder):
    checkpoint = once(lambda: shutil.copytree(STORED / f"{kernel}-stream", folder / "c"))
    model, calls = model_of(kernel), []
    for _ in range(2):
        values = model.stream(
            lambda x: calls.append(len(x)) or f(x), mine(X), checkpoint=checkpoint
        )
        assert_allclose(gathered(values), expected(kernel).predict(X), atol=1e-10)
    assert (WORLD.allreduce(sum(calls)) < model.plan()["evaluations_by_subgrids"]) == (
        kernel == "narrow"
    )


def test_old_parts_are_merged_with_each_other_and_with_new_ones(cli, folder):
    old, output = [STORED / f"narrow-part{k}.h5" for k in (1, 2)], folder / "m.h5"
    model_of("narrow").fit(f, part=(2, 2)).save(new := folder / "new.h5")
    for parts in (old, [old[0], new], [new, old[0]]):
        assert "estimated error: unknown" in cli("sparse-grid", "merge", *parts, "-o", output).err
        assert_allclose(hpcms.load(output).predict(X), expected("narrow").predict(X), atol=1e-10)
    assert once(lambda: sorted(folder.iterdir())) == [output, new]


def test_coefficients_without_digits_are_never_used_in_silence(cli, folder):
    old, output = [STORED / f"wide-part{k}.h5" for k in (1, 2)], folder / "m.h5"
    model_of("wide").fit(f, part=(2, 2)).save(new := folder / "new.h5")
    refusal = cli("sparse-grid", "merge", old[0], new, "-o", output, status=2).err
    assert "wide-part1.h5 holds kernel coefficients" in refusal
    cli("sparse-grid", "merge", *old, "-o", output)
    with pytest.warns(FitWarning, match="cancellation .* fit it again"):
        hpcms.load(output)


def test_a_new_file_says_what_its_tensors_hold(folder):
    model_of("wide").fit(f).save(folder / "m.h5")
    assert read_header(folder / "m.h5")["settings"]["method"] == "surplus"
    assert hpcms.load(folder / "m.h5").method == "combination"
