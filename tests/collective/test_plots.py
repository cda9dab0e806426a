import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import SELF, gathered, mine, sorted_rows, uniform, wave, write_table

import hpcms
from hpcms import plots


def view_of(dim, count=150, **settings):
    points = uniform(count, dim)
    model = hpcms.MultiscaleInterpolator(**settings).fit(mine(points), mine(wave(points)))
    return plots.View(model, [0] * dim, [1] * dim)


def assert_labelled(figure, colour_bars):
    for axes in figure.axes:
        assert all([axes.get_xlabel(), axes.get_ylabel(), axes.get_title()])
        assert len([bar for bar in axes.child_axes if bar.get_ylabel()]) == colour_bars
        for part in [axes, *axes.child_axes]:
            assert not any("$" in label.get_text() for label in part.get_yticklabels(which="both"))


@pytest.mark.parametrize("lonlat", [False, True])
def test_the_surface_shows_the_data_and_the_model(lonlat):
    figure = plots.surface(view_of(2, lonlat=lonlat))()
    assert_labelled(figure, colour_bars=1)
    dots = np.array(figure.axes[0].collections[0].get_offsets())
    assert_allclose(sorted_rows(dots), sorted_rows(uniform(150)), atol=1e-10)
    image = figure.axes[1].images[0].get_array()
    assert_allclose(
        image[[350, 140], [70, 350]], wave(np.array([[0.1, 0.5], [0.5, 0.2]])), atol=0.01
    )


@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions(dim):
    figure = plots.surface(view_of(dim))()
    assert_labelled(figure, colour_bars=dim > 1)
    assert ("z = 0.5" in figure.axes[-1].get_title()) == (dim == 3)


def test_levels_and_convergence_agree_with_the_report():
    view = view_of(2, count=40)
    levels = view.model.report_["levels"]
    residuals = [level["residual"] for level in levels]
    figure = plots.levels(view)()
    assert_labelled(figure, colour_bars=1)
    drawn = [np.sqrt(np.mean(axes.collections[0].get_array() ** 2)) for axes in figure.axes[1::2]]
    assert_allclose(drawn, residuals, atol=1e-12)

    figure = plots.convergence(view.model.report_)()
    assert_labelled(figure, colour_bars=0)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), [r for r in residuals if r])


@pytest.mark.parametrize("count", [90, 800])
def test_the_matrix_is_that_of_the_points_within_the_support(count, share):
    points = share(uniform(count))
    model = hpcms.MultiscaleInterpolator().fit_levels([(points, wave(points), 0.1)])
    figure = plots.matrix(model)()
    assert_labelled(figure, colour_bars=1)
    ordered = gathered(model._fitted.samples.sites.points)
    blocks = min(count, 400)
    is_stored = (cdist(ordered, ordered) < 0.1).reshape(blocks, count // blocks, blocks, -1)
    assert_allclose(figure.axes[0].images[0].get_array().filled(0), is_stored.mean(axis=(1, 3)))
    with pytest.raises(ValueError, match="no level 2"):
        plots.matrix(model, 2)


def test_a_coarse_matrix_is_drawn_as_on_one_rank(share):
    points = uniform(1500)
    spread, alone = (
        hpcms.MultiscaleInterpolator(hpcms.Wendland(), comm=comm).fit(rows, wave(rows))
        for comm, rows in ((None, share(points)), (SELF, points))
    )
    for number in (4, 5, 6):
        images = [plots.matrix(model, number)().axes[0].images[0] for model in (spread, alone)]
        assert_allclose(*(image.get_array().filled(0) for image in images))


@pytest.mark.parametrize("show", ["surface", "levels", "convergence", "matrix"])
@pytest.mark.costly
def test_the_command_writes_each_picture(cli, folder, show):
    points = uniform(12)
    data = write_table(folder / "a.csv", np.c_[points, wave(points)], "x,y,$_^")
    cli("fit", data, "-o", folder / "m.h5")
    cli("plot", folder / "m.h5", "--show", show, "--mask", 0.3, "-o", folder / "p.png")
    assert imread(folder / "p.png").std() > 0.05
    printed = cli("plot", folder / "m.h5", "--value", "w", "-o", folder / "p.png", status=2)
    assert "no value 'w'" in printed.err
