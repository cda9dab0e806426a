"""Crystal symmetry, against orix and against a search over SciPy's point groups."""

import numpy as np
import pytest
from grains import SCIPY_NAMES, Polycrystal, ang_text, bunge, disorientations, scrambled
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import hpcms
from hpcms.manifolds import Rotations
from hpcms.plots.orientations import ipf_colours

ORIX_NAMES = SCIPY_NAMES | {"121": "C2y", "211": "C2x", "312": "D3y"}
LAUE_CLASSES = ["-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m"]
FIRST, SECOND = Rotation.random(200, 0), Rotation.random(200, 1)


def in_orix(rotations, symmetry):
    from orix.quaternion import Orientation
    from orix.quaternion import symmetry as groups

    return Orientation.from_euler(rotations.as_euler("ZXZ"), getattr(groups, ORIX_NAMES[symmetry]))


@pytest.mark.parametrize("symmetry", ORIX_NAMES)
def test_distances_agree_with_orix(symmetry):
    found = Rotations(symmetry=symmetry).distance(FIRST.as_quat(), SECOND.as_quat())
    assert_allclose(
        found, in_orix(FIRST, symmetry).angle_with(in_orix(SECOND, symmetry)), atol=1e-6
    )


@pytest.mark.parametrize(("symmetry", "laue"), list(zip(SCIPY_NAMES, LAUE_CLASSES, strict=True)))
def test_the_geometry_is_that_of_the_quotient(symmetry, laue):
    manifold, a, b = Rotations(symmetry=laue), FIRST.as_quat(), SECOND.as_quat()
    assert manifold == Rotations(symmetry=symmetry) == Rotations(symmetry=SCIPY_NAMES[symmetry])
    distances, there = manifold.distance(a, b), manifold.log(a, b)
    assert_allclose(np.degrees(distances), disorientations(FIRST, SECOND, symmetry), atol=1e-9)
    assert_allclose(np.linalg.norm(there, axis=1), distances)
    assert manifold.distance(manifold.exp(a, there), b).max() < 1e-12
    assert_allclose(manifold.transport(a, b, there), -manifold.log(b, a), atol=1e-12)

    near = FIRST[0] * Rotation.from_rotvec(0.1 * SECOND.as_quat()[:, :3])
    mean = manifold.mean(scrambled(near, symmetry).as_quat())
    assert manifold.distance(mean, Rotations().mean(near.as_quat())) < 1e-10


@pytest.mark.parametrize("symmetry", SCIPY_NAMES)
def test_all_equivalents_are_reduced_to_one(symmetry):
    special = [[a, b, c] for a in (0, 30) for b in (0, 45, 90, 180) for c in (0, 45, 60, 90)]
    for rotations in FIRST, bunge(special):
        manifold = Rotations(symmetry=symmetry)
        first, second = (
            manifold.project(scrambled(rotations, symmetry, s).as_quat()) for s in (0, 1)
        )
        assert Rotations().distance(first, second).max() < 1e-12
        assert disorientations(Rotation.from_quat(first), rotations, symmetry).max() < 1e-9


def test_a_mean_of_scattered_orientations_is_a_minimum():
    manifold, points = Rotations(symmetry="432"), FIRST.as_quat()
    assert_allclose(manifold.log(manifold.mean(points), points).mean(axis=0), 0, atol=1e-9)


@pytest.mark.parametrize("name", ["5", "6mm", "cubic", ""])
def test_an_unknown_group_lists_the_known_ones(name):
    with pytest.raises(ValueError, match=r"not a known symmetry.* 222 \(mmm\).* 432 \(m-3m\)"):
        Rotations(symmetry=name)


@pytest.mark.parametrize("symmetry", ["432", "622", "222", "32"])
def test_colours_are_those_of_orix(symmetry):
    from orix.plot import IPFColorKeyTSL

    theirs = in_orix(FIRST, symmetry)
    ours = ipf_colours(FIRST.inv().apply([0, 0, 1]), symmetry, ".ang")
    assert_allclose(ours, IPFColorKeyTSL(theirs.symmetry).orientation2color(theirs), atol=1e-6)


@pytest.mark.parametrize("symmetry", ["121", "211", "312", "622"])
def test_equivalent_directions_have_one_colour_in_every_setting(symmetry):
    axis = {"121": "y", "211": "x", "312": "y", "622": "x"}[symmetry]
    directions = FIRST.apply([0, 0, 1])
    turned = Rotation.from_euler(axis, np.pi).apply(directions)
    assert_allclose(*(ipf_colours(d, symmetry, ".ctf") for d in (directions, turned)), atol=1e-6)


@pytest.mark.parametrize("symmetry", SCIPY_NAMES)
def test_a_map_from_orix_has_its_symmetry(tmp_path, symmetry):
    from orix.crystal_map import CrystalMap, Phase, PhaseList
    from orix.io import save

    theirs, (y, x) = in_orix(FIRST, symmetry), np.divmod(np.arange(200.0), 20)
    phases = PhaseList(Phase("a", point_group=theirs.symmetry))
    save(tmp_path / "a.ang", CrystalMap(theirs, x=x, y=y, phase_list=phases))
    ours = hpcms.OrientationMap(tmp_path / "a.ang")
    assert ours.report_["phases"][1]["symmetry"] == symmetry
    assert disorientations(bunge(ours.angles), FIRST, "1").max() < 0.01


def test_orix_reads_a_cleaned_map(tmp_path):
    from orix.io import load

    crystal = Polycrystal.of(0, side=16, count=3)
    phases = (np.arange(256) % 11 > 0).astype(int)
    angles = crystal.measured.as_euler("ZXZ", degrees=True)
    (tmp_path / "a.ang").write_text(ang_text(crystal.points, phases, angles, [("Nickel", 43)]))
    clean = hpcms.OrientationMap(tmp_path / "a.ang").cleaned()
    clean.save(tmp_path / "b.ang")
    theirs = load(tmp_path / "b.ang")
    assert theirs.shape == (16, 16)
    assert theirs.is_indexed.all()
    found = bunge(theirs.rotations.to_euler(degrees=True))
    assert disorientations(found, bunge(clean.angles), "1").max() < 1e-3
