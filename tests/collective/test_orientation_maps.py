"""Maps of crystal orientations: their fits, their files and their command."""

import gzip
import json

import numpy as np
import pytest
from grains import Polycrystal, ang_text, bunge, ctf_text, disorientations, scrambled
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support import ROOT, SELF, gathered, once, real_data, uneven, uniform

import hpcms
from hpcms import OrientationMap, QuasiInterpolator
from hpcms.manifolds import Rotations

CASES = ROOT / "tests" / "data" / "cases"
CTF_PHASES = [("90;90;120", "Titanium alpha", 9), ("90;105;90", "Diopside", 2)]
ANG_PHASES = [("Titanium alpha", 62), ("Diopside", 20)]
SYMMETRIES = {1: "622", 2: "121"}


def angles_of(rotations):
    return rotations.as_euler("ZXZ", degrees=True)


def assert_beats_the_nearest_pixel(points, angles, symmetry, seed=0):
    is_out = np.random.RandomState(seed).rand(len(points)) < 0.2
    model = QuasiInterpolator(manifold=Rotations("ZXZ", True, symmetry))
    found = model.fit(uneven(points[~is_out]), uneven(angles[~is_out])).predict(points[is_out])
    copied = angles[~is_out][cKDTree(points[~is_out]).query(points[is_out])[1]]
    ours, theirs = (
        disorientations(bunge(a), bunge(angles[is_out]), symmetry) for a in (found, copied)
    )
    assert np.median(ours) <= 0.95 * np.median(theirs)
    assert np.mean(ours > 5) <= np.mean(theirs > 5)


@pytest.mark.parametrize(("seed", "symmetry"), list(enumerate(["432", "622", "32", "222", "1"])))
def test_held_out_pixels_are_better_than_the_nearest(seed, symmetry):
    crystal = Polycrystal.of(seed, side=48, count=20, is_hexagonal=seed % 2)
    angles = angles_of(scrambled(crystal.measured, symmetry))
    assert_beats_the_nearest_pixel(crystal.points, angles, symmetry, seed)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("name", "phase"), [("steel.ang", 1), *(("eclogite.ctf.xz", n) for n in (1, 2, 3))]
)
def test_real_maps_are_better_than_the_nearest_pixel(name, phase):
    scan = OrientationMap(real_data(name), comm=SELF)
    rows, symmetry = scan.phases == phase, scan.report_["phases"][phase]["symmetry"]
    assert_beats_the_nearest_pixel(scan.points[rows], scan.angles[rows], symmetry)


@pytest.mark.parametrize(
    ("symmetry", "settings"), [("432", {}), ("622", {"denoise": 0.9}), ("4", {"degree": 1})]
)
def test_neither_equivalents_nor_ranks_change_a_result(symmetry, settings):
    crystal, x = Polycrystal.of(1, side=30), 30 * uniform(300)
    manifold, (points, measured) = (
        Rotations("ZXZ", True, symmetry),
        (crystal.points, crystal.measured),
    )
    alone = QuasiInterpolator(manifold=manifold, comm=SELF, **settings).fit(
        points, angles_of(measured)
    )
    model = QuasiInterpolator(manifold=manifold, **settings)
    model.fit(uneven(points), uneven(angles_of(scrambled(measured, symmetry))))
    assert_allclose(model.predict(x), alone.predict(x), atol=1e-6)
    assert model.report_["regions"] == alone.report_["regions"]


@pytest.mark.parametrize("has_boundary", [False, True])
def test_a_lattice_may_bend_far_beyond_the_fundamental_zone(has_boundary):
    def field(x):
        twist = Rotation.from_rotvec(np.outer(has_boundary * (x[:, 1] > 0.5), [0.3, 0.4, 0]))
        return Rotation.from_euler("ZX", x * [200, 70], degrees=True) * twist

    points, x = uniform(2500), 0.05 + 0.9 * uniform(300, seed=1)
    model = QuasiInterpolator(manifold=Rotations("xyzw", symmetry="432"), degree=1)
    model.fit(uneven(points), uneven(scrambled(field(points), "432").as_quat()))
    errors = disorientations(Rotation.from_quat(model.predict(x)), field(x), "432")
    assert np.quantile(errors, 0.95) < 0.05


def written(path, text):
    once(lambda: path.write_bytes(text if isinstance(text, bytes) else text.encode()))
    return path


def two_phases(suffix, seed=0):
    """A crystal, its true and its written phases, and the text of its file."""
    crystal = Polycrystal.of(seed, is_hexagonal=suffix == "ang")
    truth, random = 1 + crystal.grains % 2, np.random.default_rng(seed)
    hexagonal, monoclinic = (angles_of(scrambled(crystal.measured, s)) for s in SYMMETRIES.values())
    angles = np.where(truth[:, None] == 1, hexagonal, monoclinic)
    phases = truth * (random.random(len(truth)) > 0.15)
    write, described = (ctf_text, CTF_PHASES) if suffix == "ctf" else (ang_text, ANG_PHASES)
    return crystal, truth, phases, write(crystal.points, phases, angles, described)


@pytest.mark.parametrize("suffix", ["ctf", "ang"])
def test_a_map_is_filled_denoised_and_written_back(folder, cli, suffix):
    crystal, truth, phases, text = two_phases(suffix)
    path, outputs = (
        written(folder / f"a.{suffix}", text),
        [folder / f"b.{s}" for s in (suffix, "csv")],
    )
    cli("orientations", path, "-o", outputs[0], "-o", outputs[1], "--report", folder / "r.json")
    before, after = (OrientationMap(each, comm=SELF) for each in (path, outputs[0]))
    assert_array_equal(before.phases, phases)
    assert {n: own["symmetry"] for n, own in before.report_["phases"].items()} == SYMMETRIES
    assert_array_equal(after.phases[phases > 0], phases[phases > 0])
    assert np.mean(after.phases == truth) > 0.99
    for number, symmetry in SYMMETRIES.items():
        for rows in phases == number, (phases == 0) & (truth == number):
            errors = disorientations(bunge(after.angles[rows]), crystal.truth[rows], symmetry)
            assert np.median(errors) < 0.46 / 2.5  # the median of the noise is 0.46°
        rows = phases == number  # the equivalents are still the measured ones
        assert disorientations(bunge(after.angles[rows]), bunge(before.angles[rows]), "1").max() < 2
    assert_allclose(after.angles, before.cleaned().angles, atol=1e-3)

    old, new = (each.read_bytes().splitlines(keepends=True) for each in (path, outputs[0]))
    assert old[: -len(phases)] == new[: -len(phases)]
    kept = [1, 2, 3, 8, 9, 10] if suffix == "ctf" else [3, 4, 5, 8, 9]
    old, new = (np.array([line.split() for line in own[-len(phases) :]]) for own in (old, new))
    assert_array_equal(old[:, kept], new[:, kept])
    table = np.genfromtxt(outputs[1], delimiter=",", skip_header=1)
    assert_allclose(table[:, :6], np.c_[after.points, after.phases, after.angles], atol=1e-3)
    report = json.loads((folder / "r.json").read_text())
    assert sum(own["filled"] for own in report["phases"].values()) == np.sum(phases == 0)


@pytest.mark.parametrize("suffix", ["ctf", "ang"])
def test_what_is_not_cleaned_is_written_as_it_was(folder, suffix):
    _, _, phases, text = two_phases(suffix)
    scan = OrientationMap(written(folder / f"a.{suffix}.gz", gzip.compress(text.encode())))
    scan.cleaned(fill=0, denoise=False).save(folder / f"b.{suffix}")
    assert (folder / f"b.{suffix}").read_bytes() == text.encode()
    filled = scan.cleaned(denoise=False)
    assert_array_equal(gathered(filled.angles)[phases > 0], gathered(scan.angles)[phases > 0])


def test_filling_ends_at_the_given_distance_and_decimal_commas_stay(folder):
    crystal = Polycrystal.of(0, side=14, count=1)
    phases = (crystal.points[:, 0] < 8).astype(int)
    text = ctf_text(crystal.points, phases, angles_of(crystal.measured), CTF_PHASES[:1])
    OrientationMap(written(folder / "a.ctf", text.replace(".", ","))).cleaned(fill=2).save(
        folder / "b.ctf"
    )
    assert b"." not in (folder / "b.ctf").read_bytes()
    assert_array_equal(
        OrientationMap(folder / "b.ctf", comm=SELF).phases, crystal.points[:, 0] < 10
    )


@pytest.mark.parametrize("suffix", ["ctf", "ang"])
def test_misorientations_are_the_means_over_adjacent_pixels(folder, suffix):
    crystal, _, phases, text = two_phases(suffix)
    found = gathered(OrientationMap(written(folder / f"a.{suffix}", text)).misorientations())
    pairs = cKDTree(crystal.points).query_pairs(1.1, output_type="ndarray")
    sums, counts = np.zeros((2, len(phases)))
    for number, symmetry in SYMMETRIES.items():
        own = pairs[(phases[pairs] == number).all(axis=1)]
        angles = disorientations(crystal.measured[own[:, 0]], crystal.measured[own[:, 1]], symmetry)
        np.add.at(sums, own[angles < 5], angles[angles < 5, None])
        np.add.at(counts, own[angles < 5], 1)
    assert_allclose(found, sums / np.where(counts, counts, np.nan), atol=2e-3)


def twinned(folder, turns, is_missing, steps=(1, 1), noise=0.3, seed=0):
    """A cubic crystal that is turned about [111] by a function of the pixel; and its truth."""
    y, x = np.divmod(np.arange(576), 24)
    turn = Rotation.from_rotvec(np.outer(turns(x, y), np.full(3, 3**-0.5)), degrees=True)
    truth, random = Rotation.random(random_state=seed) * turn, np.random.default_rng(seed)
    measured = Rotation.from_rotvec(noise * random.normal(size=(576, 3)), degrees=True) * truth
    phases, described = 1 - is_missing(x, y), [("90;90;90", "Nickel", 11)]
    text = ctf_text(np.c_[x, y] * steps, phases, angles_of(scrambled(measured, "432")), described)
    return OrientationMap(written(folder / f"{seed}.ctf", text)), truth


@pytest.mark.parametrize(
    ("width", "period", "slope"), [(1, 24, 0), (1, 2, 0), (2, 4, 0), (3, 6, 0.5)]
)
def test_thin_twins_are_never_averaged_with_their_matrix(folder, width, period, slope):
    for seed in range(3):
        scan, truth = twinned(
            folder, lambda x, y: 60 * ((x + slope * y + 14) % period < width),
            lambda x, y: (7 * x + y) % 23 == 12, seed=seed,
        )  # fmt: skip
        errors = disorientations(bunge(gathered(scan.cleaned().angles)), truth, "432")
        is_inside = gathered(scan.points)[:, 0] % 23 > 0  # a corner may cut off a sliver of two
        assert (errors[is_inside & (gathered(scan.phases) > 0)] < 2).all()
        assert np.minimum(errors, abs(errors - 60)).max() < 2


@pytest.mark.parametrize("bend", [2, 5])
def test_denoising_spares_a_bent_crystal(folder, bend):
    scan, truth = twinned(folder, lambda x, _: bend * x, lambda x, _: 0 * x, noise=0.03)
    assert disorientations(bunge(gathered(scan.cleaned().angles)), truth, "432").max() < 0.2


@pytest.mark.parametrize("ratio", [1.2, 2, 4])
def test_misorientations_with_unequal_steps(folder, ratio):
    scan, _ = twinned(folder, lambda _, y: y, lambda x, _: 0 * x, (1, ratio), noise=0)
    assert np.median(gathered(scan.misorientations())) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_a_patchy_map_is_the_same_on_any_ranks_and_keeps_its_lone_pixels(folder, seed):
    crystal, random = Polycrystal.of(seed, count=120), np.random.default_rng(seed)
    phases = np.where(crystal.grains % 10, 1, 2) * (random.random(1296) > 0.5)
    phases[
        lone := np.flatnonzero(cKDTree(crystal.points[phases == 2]).query(crystal.points)[0] > 5)[
            ::25
        ]
    ] = 2
    path = written(
        folder / "a.ctf", ctf_text(crystal.points, phases, angles_of(crystal.measured), CTF_PHASES)
    )
    found = gathered(OrientationMap(path).cleaned().angles)
    assert_allclose(found, OrientationMap(path, comm=SELF).cleaned().angles, atol=1e-5)
    assert len(lone)
    assert disorientations(bunge(found[lone]), crystal.measured[lone], "121").max() < 3


def test_the_picture_has_the_colours_of_the_grains(folder, cli):
    y, x = np.divmod(np.arange(400), 20)
    angles = np.where(x[:, None] < 10, [10, 0.1, 0], [0, 54.74, 45])  # [001] and [111] along z
    text = ang_text(np.c_[x, y], np.ones(400, int), angles, [("$Fe_x$", 43)])
    cli("orientations", written(folder / "a.ang", text), "-o", folder / "a.png")
    dots = imread(folder / "a.png")[..., :3].reshape(-1, 3)
    for colour in [1, 0, 0], [0, 0, 1]:
        assert np.mean(abs(dots - colour).max(axis=1) < 0.1) > 0.08


@pytest.mark.parametrize(("suffix", "unit"), [("ctf", 1), ("ang", np.pi / 180)])
def test_a_fit_takes_its_columns_and_unit_from_the_file(folder, cli, suffix, unit):
    for options in [], ["--method", "quasi", "--manifold", "rotations"]:
        outcome = cli("fit", CASES / f"unindexed.{suffix}", *options, "-o", folder / "m.h5")
        assert "144 rows; dropped 11" in outcome.err
        model = hpcms.load(folder / "m.h5")
        assert model.manifold.symmetry == {"ctf": "622", "ang": None}[suffix]
        assert_allclose(model.predict([[5, 0]])[0] / unit, [45, 30, 20], atol=0.3)


def test_a_fit_never_mixes_phases(folder, cli):
    _, _, phases, text = two_phases("ang")
    fit = "fit", written(folder / "a.ang", text), "-o", folder / "m.h5"
    assert "1 Titanium alpha (" in cli(*fit, status=2).err
    assert "must name one of the phases" in cli(*fit, "--phase", "3", status=2).err
    assert "only --method quasi" in cli(*fit, "--method", "kernel", status=2).err
    cli(*fit, "--phase", "diopside")
    model = hpcms.load(folder / "m.h5")
    assert (model.manifold.symmetry, model.report_["points"]) == ("121", np.sum(phases == 2))
    _, angles = hpcms.read(folder / "a.ang", phase=1)
    assert_array_equal(~np.isnan(gathered(angles)[:, 0]), phases == 1)


def spoilt(kind):
    crystal = Polycrystal.of(0, side=6, count=2)
    points, phases, angles = crystal.points, np.ones(36, int), angles_of(crystal.measured)
    whole = ctf_text(points, phases, angles, CTF_PHASES)
    return {
        "no indexed pixel among its 36": ("ctf", ctf_text(points, 0 * phases, angles, CTF_PHASES)),
        "no indexed pixel": ("ang", ang_text(points, 0 * phases, angles, ANG_PHASES[:1])),
        "phase 3, which its header does not": (
            "ctf",
            ctf_text(points, 3 * phases, angles, CTF_PHASES),
        ),
        "no known symmetry for Iron": ("ang", ang_text(points, phases, angles, [("Iron", 99)])),
        "give --angles degrees": (
            "ang",
            "# GRID: SqrGrid\n" + "200 30 20 0 0 9 0.9 0\n200 30 20 1 0 9 0.9 0\n",
        ),
        "lacks the line that names its columns": ("ctf", whole[:60]),
        "has no pixels": ("ctf", whole[: whole.index("BS") + 4]),
        "the row has 6 cells": ("ctf", whole[:-35]),
        "is not one orientation map": ("ctf", "x,y,z\n1,2,3\n4,5,6\n"),
    }[kind]


@pytest.mark.parametrize(
    "message",
    [
        "no indexed pixel among its 36",
        "no indexed pixel",
        "phase 3, which its header does not",
        "no known symmetry for Iron",
        "give --angles degrees",
        "has no pixels",
        "lacks the line that names its columns",
        "the row has 6 cells",
        "is not one orientation map",
    ],
)
def test_a_bad_map_is_refused_on_all_ranks(folder, message):
    suffix, text = spoilt(message)
    with pytest.raises(ValueError, match=message):
        OrientationMap(written(folder / f"a.{suffix}", text))


def test_bad_options_are_refused(folder, cli):
    run = "orientations", written(folder / "a.ctf", two_phases("ctf")[3]), "-o"
    assert ".ctf" in cli(*run, folder / "b.ang", status=2).err
    assert "also an input" in cli(*run, folder / "a.ctf", status=2).err
    assert "for each phase" in cli(*run, folder / "b.ctf", "--symmetry", "432", status=2).err
    assert "622 (6/mmm)" in cli(*run, folder / "b.ctf", "--symmetry", "7,2", status=2).err
