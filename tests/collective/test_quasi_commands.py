import json

import numpy as np
import pytest
from fields import direction_field, distances, rotation_field, tensor_field
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import franke, mine, sorted_rows, uniform, write_table

import hpcms

POINTS, QUERIES = uniform(400), 0.1 + 0.8 * uniform(20, seed=1)


def turns(points):
    return Rotation.from_matrix(rotation_field(points))


def entries(*places):
    return lambda points: tensor_field(points).reshape(-1, 9)[:, places]


TABLES = {
    "numbers": ("f", franke, "--degree 2 --single-scale --kernel wendland:2 --overlap 12"),
    "matrices": (
        ",".join("abcdefghi"),
        lambda p: rotation_field(p).reshape(-1, 9),
        "--manifold rotations",
    ),
    "quaternions": ("a,b,c,w", lambda p: turns(p).as_quat(), "--manifold rotations --mean exp-log"),
    "euler": (
        "a,b,c",
        lambda p: turns(p).as_euler("xyz", degrees=True),
        "--manifold rotations --form xyz --angles degrees",
    ),
    "triangle": ("a,b,c,d,e,f", entries(0, 1, 2, 4, 5, 8), "--manifold spd --ratio 0.7"),
    "by name": ("Dxx,Dyy,Dzz,Dxy,Dxz,Dyz", entries(0, 4, 8, 1, 2, 5), "--manifold spd"),
    "by number": ("s11,s22,s33,s23,s13,s12", entries(0, 4, 8, 5, 2, 1), "--manifold spd"),
    "directions": ("u,v,w", direction_field, "--manifold sphere --denoise 0.95"),
}


def fit(cli, folder, names, values, options, status=0):
    table = write_table(folder / "data.csv", np.column_stack([POINTS, values]), f"x,y,{names}")
    return cli(
        "fit", table, "-o", folder / "m.h5", "--method", "quasi", *options.split(), status=status
    )


@pytest.mark.parametrize("kind", TABLES)
def test_values_come_back_in_the_tables_form(kind, cli, folder):
    names, field, options = TABLES[kind]
    fit(cli, folder, names, field(POINTS).round(4), options)
    cli(
        "eval",
        folder / "m.h5",
        "--at",
        write_table(folder / "q.csv", QUERIES, "x,y"),
        "-o",
        folder / "out.csv",
    )
    assert (folder / "out.csv").read_text().startswith(f"x,y,{names}\n")
    found = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)[:, 2:]
    expected = field(QUERIES).reshape(found.shape)
    signs = np.sign(expected[:, 3:]) if kind == "quaternions" else 1
    assert_allclose(found, signs * expected, atol=0.03 * np.abs(expected).max())


def test_a_tensors_entries_are_found_by_name_before_the_coordinates(cli, folder):
    rows = np.column_stack([entries(8, 5, 4, 2, 1, 0)(POINTS), POINTS])
    table = write_table(folder / "data.csv", rows, "D_zz,D_yz,D_yy,D_xz,D_xy,D_xx,x1,x2")
    cli("fit", table, "-o", folder / "m.h5", "--method", "quasi", "--manifold", "spd")
    found = hpcms.load(folder / "m.h5").predict(QUERIES)
    assert_allclose(found, entries(8, 5, 4, 2, 1, 0)(QUERIES), atol=0.1)


def test_the_report_and_pictures_of_rotations(cli, folder):
    options = f"--manifold rotations --holdout 0.2 --report {folder / 'r.json'}"
    fit(cli, folder, "a,b,c,w", turns(POINTS).as_quat(), options)
    model, holdout = (
        hpcms.load(folder / "m.h5"),
        json.loads((folder / "r.json").read_text())["holdout"],
    )
    found = Rotation.from_quat(model.predict(POINTS)).as_matrix()
    assert holdout["largest"] == pytest.approx(
        distances("rotations", found, rotation_field(POINTS)).max()
    )
    assert "manifold     rotations, form=xyzw" in cli("info", folder / "m.h5").out
    assert (
        "no gradient"
        in cli(
            "eval", folder / "m.h5", "--grid", "5x5", "--gradient", "-o", folder / "g.h5", status=2
        ).err
    )
    assert not (folder / "g.h5").exists()


@pytest.mark.costly
@pytest.mark.parametrize("picture", ["surface", "levels", "convergence", "matrix"])
def test_pictures(picture, cli, folder):
    fit(cli, folder, "u,v,w", direction_field(POINTS), "--manifold sphere --ratio 0.1")
    cli("plot", folder / "m.h5", "--show", picture, "-o", folder / "p.png")
    assert imread(folder / "p.png").std() > 0.05


def test_anomalies_as_a_table_and_a_picture(cli, folder):
    fit(cli, folder, "f", franke(POINTS) + (np.arange(400) == 5), "")
    cli("anomalies", folder / "m.h5", "-o", folder / "a.csv", "-o", folder / "a.png")
    assert (folder / "a.csv").read_text().startswith("x,y,score,residual_1,residual_2,")
    rows = np.loadtxt(folder / "a.csv", delimiter=",", skiprows=1)
    assert_allclose(sorted_rows(rows[:, :2]), sorted_rows(POINTS))
    assert_allclose(rows[np.argmax(rows[:, 2]), :2], POINTS[5], atol=0.03)  # or a neighbour
    assert imread(folder / "a.png").std() > 0.05
    assert "must end in" in cli("anomalies", folder / "m.h5", "-o", folder / "a.doc", status=2).err


def test_other_methods_have_no_anomalies(cli, folder):
    hpcms.MultiscaleInterpolator().fit(mine(POINTS), mine(franke(POINTS))).save(folder / "m.h5")
    assert (
        "--method quasi" in cli("anomalies", folder / "m.h5", "-o", folder / "a.csv", status=2).err
    )


def test_a_value_off_the_manifold_is_named_by_its_row_in_the_file(cli, folder):
    values = direction_field(POINTS)
    values[[3, 380], 0], values[390] = np.nan, 0
    message = fit(cli, folder, "u,v,w", values, "--manifold sphere", status=2).err
    assert f"data row 391 of {folder / 'data.csv'} is not a unit vector" in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--smoothing auto", "--smoothing goes with --method multiscale"),
        ("--method multiscale --degree 0", "--degree goes with --method quasi"),
        ("--manifold rotations", "Euler angles only with their axes"),
        ("--manifold rotations --form ZXZ", "--angles degrees"),
        ("--manifold rotations --form ZZZ", "form of rotations"),
        ("--manifold spd --angles degrees", "--angles goes with"),
        ("--form xyzw", "--form goes with"),
        ("--manifold rotations --form matrix --values u,v,w", "has 9 entries"),
        ("--kernel gaussian", "Wendland"),
        ("-ksp_type gmres", "solves nothing"),
    ],
)
def test_options_that_do_not_go_together(options, message, cli, folder):
    assert message in fit(cli, folder, "u,v,w", direction_field(POINTS), options, status=2).err
