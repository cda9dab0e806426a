"""Meshes, written by meshio, by VTK and by hand."""

import meshio
import netCDF4
import numpy as np
import pytest
from files import CASES, as_vtk_reads, in_order, plane, read_all
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from support import once, uniform
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

import hpcms

POINTS = np.round(uniform(30, 3) * 400) / 4
TETRAHEDRA = Delaunay(POINTS).simplices
TRIANGLES = Delaunay(POINTS[:, :2]).simplices


@pytest.fixture
def at(cli, plane_model, folder):
    """Evaluate the plane at a mesh, and return what VTK reads of the result."""

    def run(path, suffix=".vtu"):
        cli("eval", plane_model, "--at", path, "-o", folder / f"out{suffix}")
        points, cells, on_points, on_cells = as_vtk_reads(folder / f"out{suffix}")
        assert_allclose(on_points.pop("z"), plane(points), atol=1e-9)
        return points, cells, on_points, on_cells

    return run


VOLUMES = [
    ("vtu", {"binary": False}),
    ("vtu", {"compression": "lzma"}),
    ("vtk", {"binary": True}),
    ("vtk42", {"binary": False}),
    ("gmsh22", {"binary": False}),
    ("gmsh22", {"binary": True}),
    ("gmsh", {"binary": False}),
    ("gmsh", {"binary": True}),
    ("exodus", {}),
]


@pytest.mark.parametrize(("form", "options"), VOLUMES)
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_volume_mesh_keeps_its_cells_and_fields(at, folder, form, options, suffix):
    path, heat = folder / "mesh.dat", POINTS @ [1.0, 2, 3]
    mesh = meshio.Mesh(POINTS, {"tetra": TETRAHEDRA}, {"T": heat})
    # meshio writes Gmsh's numbers by their repr, to which NumPy 2 adds the type.
    with np.printoptions(legacy="1.21"):
        once(lambda: mesh.write(path, form, **options))
    assert_allclose(np.column_stack(read_all(path)), np.c_[POINTS, heat])
    points, cells, fields, _ = at(path, suffix)
    assert_allclose(np.c_[points, fields["T"]], np.c_[POINTS, heat])
    assert cells == [(10, corners) for corners in TETRAHEDRA.tolist()]
    once(lambda: path.write_bytes(path.read_bytes()[:-150]))
    with pytest.raises(ValueError, match="truncated"):
        hpcms.read(path)


@pytest.mark.parametrize(
    ("form", "options"),
    [("obj", {}), *((form, {"binary": b}) for form in ("stl", "ply") for b in (False, True))],
)
def test_a_surface_without_fields_is_a_terrain(at, folder, form, options):
    path = folder / "mesh.dat"
    once(lambda: meshio.Mesh(POINTS, {"triangle": TRIANGLES}).write(path, form, **options))
    assert_allclose(in_order(*read_all(path)), in_order(POINTS[:, :2], POINTS[:, 2]))
    points, cells, _, _ = at(path)
    assert_allclose(points[[corners for _, corners in cells]], POINTS[TRIANGLES])


def test_obj_as_modelling_programs_write_it(at, folder):
    text = (
        "# Höhe\nmtllib a.mtl\no ground\nv 0 0 1 0.5 0.5 0.5\nv 9 0 2 1 1 1\nv 9 9 3 0 0 0\n"
        "v 0 9 4 0 0 0\nvn 0 0 1\nvt 0 0\nusemtl a\nf 1/1/1 2/1/1 3/1/1 4/1/1\n"
        "v 20 5 5 0 0 0\ng b\nf -4//1 -1//1 -3//1\n"
    ).replace("\n", "\r\n")
    once(lambda: (folder / "a.obj").write_bytes(text.encode("utf-16")))
    points, cells, _, _ = at(folder / "a.obj")
    assert (points[:, 2].tolist(), cells) == ([1, 2, 3, 4, 5], [(9, [0, 1, 2, 3]), (5, [1, 4, 2])])


def written_by_vtk(path, data, writer):
    points = np.array([data.GetPoint(n) for n in range(data.GetNumberOfPoints())])
    for name, field in {"speed (m/s)": points * 2, "T": plane(points)}.items():
        array = numpy_to_vtk(field, deep=True)
        array.SetName(name)
        data.GetPointData().AddArray(array)
    areas = numpy_to_vtk(np.arange(data.GetNumberOfCells()), deep=True)
    areas.SetName("region")
    data.GetCellData().AddArray(areas)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return points, data.GetNumberOfCells()


def sphere():
    source = vtkSphereSource()
    source.Update()
    return source.GetOutput()


def image():
    data = vtkImageData()
    data.SetDimensions(4, 3, 2)
    data.SetSpacing(10, 20, 30)
    return data


@pytest.mark.parametrize(
    ("make", "writer"),
    [
        (sphere, vtkIOXML.vtkXMLPolyDataWriter),
        (sphere, vtkIOLegacy.vtkPolyDataWriter),
        (image, vtkIOXML.vtkXMLImageDataWriter),
        (image, vtkIOLegacy.vtkStructuredPointsWriter),
    ],
)
def test_any_data_set_of_vtk(at, folder, make, writer):
    path = folder / "a.dat"
    expected, count = once(lambda: written_by_vtk(path, make(), writer()))
    with pytest.raises(ValueError, match="several fields: give --values"):
        hpcms.read(path)
    points, speeds = read_all(path, values="speed (m/s)")
    assert_allclose(np.c_[points, speeds], np.c_[expected, 2 * expected], atol=1e-5)
    _, cells, on_points, on_cells = at(path)
    assert_array_equal(on_cells["region"], np.arange(count))
    assert (len(cells), on_points["speed (m/s)"].shape) == (count, expected.shape)


def volumes_in(path):
    reader, sizes = vtkIOXML.vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).copy()


def test_polyhedra_keep_their_faces(at, folder):
    path = folder / "a.vtu"
    corners, faces = (
        np.vstack([np.zeros(3), np.eye(3)]),
        [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    )
    once(lambda: meshio.Mesh(corners, [("polyhedron4", [faces, faces])]).write(path))
    assert [kind for kind, _ in at(path)[1]] == [42, 42]
    assert_allclose(volumes_in(folder / "out.vtu"), 1 / 6)


GMSH = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Nodes\n2 6 3 90\n3 1 0 3\n90\n3\n7\n0 0 0\n1 0 0\n0 1 0
3 1 0 3\n5\n4\n8\n0 0 2\n1 0 2\n0 1 2\n$EndNodes
$Elements\n1 1 1 1\n3 1 6 1\n1 90 3 7 5 4 8\n$EndElements
$NodeData\n1\n"T"\n1\n0\n3\n0\n1\n1\n3 -1\n$EndNodeData
$NodeData\n1\n"T"\n1\n1\n3\n1\n1\n5\n3 3\n4 4\n5 5\n7 7\n90 90\n$EndNodeData
"""


def test_gmsh_data_go_by_their_nodes_numbers_at_the_last_time(at, folder):
    once(lambda: (folder / "a.msh").write_text(GMSH))
    assert_array_equal(read_all(folder / "a.msh")[1], [90, 3, 7, 5, 4, np.nan])
    at(folder / "a.msh")
    assert_allclose(volumes_in(folder / "out.vtu"), 1)


def write_exodus(path):
    """A cube with nodes on its edges, in the order of Exodus, and a field at three times."""
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
    ring = [(n, (n + 1) % 4) for n in range(4)]
    edges = [*ring, *((n, n + 4) for n in range(4)), *((a + 4, b + 4) for a, b in ring)]
    nodes = np.vstack([corners, corners[edges].mean(axis=1)])
    sizes = {"num_nodes": 20, "num_dim": 3, "num_el_blk": 1, "time_step": None, "one": 1, "len": 4}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, axis in zip("xyz", nodes.T, strict=True):
            file.createVariable(f"coord{name}", "f8", ["num_nodes"])[:] = axis
        cells = file.createVariable("connect1", "i4", ["one", "num_nodes"])
        cells[:], cells.elem_type = np.arange(1, 21), "hex20"
        file.createVariable("name_nod_var", "S1", ["one", "len"])[:] = np.frombuffer(b"T\0xx", "S1")
        steps = file.createVariable("vals_nod_var1", "f8", ["time_step", "num_nodes"])
        steps[:3] = np.arange(3)[:, None] * plane(nodes)


def test_exodus_gives_its_last_time_step_and_vtks_order_of_nodes(at, folder):
    once(lambda: write_exodus(folder / "a.e"))
    points, ((kind, nodes),), fields, _ = at(folder / "a.e")
    assert_allclose(fields["T"], 2 * plane(points))
    assert (kind, points[nodes[12:], 2].tolist()) == (25, [1] * 4 + [0.5] * 4)


def test_a_field_of_the_mesh_keeps_its_name(cli, folder):
    cli("fit", CASES / "mesh.vtu", "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--at", CASES / "mesh22.msh", "--gradient", "-o", folder / "o.vtu")
    fields = as_vtk_reads(folder / "o.vtu")[2]
    assert_allclose(fields["T_fitted"], fields["T"])
    assert_allclose(fields["T_fitted_gradient"], [[0.1, 0.2, 0]] * 36)


@pytest.mark.parametrize(
    "text",
    [
        "# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\nPOINTS 2000000000 float\n0 0 0\n",
        "# vtk DataFile Version 3.0\na\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 999 999 999\n",
        '<VTKFile type="ImageData"><ImageData WholeExtent="0 9999 0 9999 0 99"/></VTKFile>',
        "ply\nformat ascii 1.0\nelement vertex 2000000000\nproperty float x\nend_header\n1\n",
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n999999999999\n1 0 0 0\n$EndNodes\n",
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 4\n",
    ],
    ids=["points", "lattice", "image", "PLY", "Gmsh", "OBJ"],
)
def test_a_mesh_that_declares_more_than_it_has_is_refused(folder, text):
    once(lambda: (folder / "a").write_text(text))
    with pytest.raises(ValueError, match="truncated or damaged"):
        hpcms.read(folder / "a")


def test_a_cell_field_is_fitted_at_the_centres_of_the_cells(folder):
    path, centres = folder / "a.vtu", POINTS[TETRAHEDRA].mean(axis=1)
    once(
        lambda: meshio.Mesh(POINTS, {"tetra": TETRAHEDRA}, {}, {"p": [plane(centres)]}).write(path)
    )
    with pytest.raises(ValueError, match="no point field: give --values, which may be p, z"):
        hpcms.read(path)
    assert_allclose(np.column_stack(read_all(path, values="p")), np.c_[centres, plane(centres)])


@pytest.mark.parametrize(
    ("mask", "marks"), [("vtkGhostType", [2, 1, 0]), ("vtkValidPointMask", [0, 1, 1])]
)
def test_hidden_points_are_not_fitted_and_still_get_results(at, folder, mask, marks):
    path, is_shown = folder / "a.vtu", np.arange(30) % 3 > 0
    fields = {"T": plane(POINTS) * is_shown, mask: np.array(marks * 10, "u1")}
    once(lambda: meshio.Mesh(POINTS, {"tetra": TETRAHEDRA}, fields).write(path))
    for values in None, "T":
        rows = np.column_stack(read_all(path, values=values))
        assert_allclose(rows, np.c_[POINTS, plane(POINTS)][is_shown])
    assert_array_equal(at(path)[0], POINTS)
    fields[mask][:] = marks[0]
    once(lambda: meshio.Mesh(POINTS, {"tetra": TETRAHEDRA}, fields).write(path))
    with pytest.raises(ValueError, match=r"all values in .* hidden or invalid"):
        hpcms.read(path)
    assert_array_equal(read_all(path, values=[])[0], POINTS)


def test_hidden_cells_are_not_fitted(folder):
    path, centres = folder / "a.vtu", POINTS[TETRAHEDRA].mean(axis=1)
    marks = np.resize(np.array([0, 32, 1, 8], "u1"), len(centres))
    fields = {"p": [plane(centres) * (marks < 8)], "vtkGhostType": [marks]}
    once(lambda: meshio.Mesh(POINTS, {"tetra": TETRAHEDRA}, {}, fields).write(path))
    rows = np.column_stack(read_all(path, values="p"))
    assert_allclose(rows, np.c_[centres, plane(centres)][marks < 8])


def test_ids_and_textures_are_no_fields(folder):
    def read(points, cells):
        fields = {"GlobalNodeId": np.arange(30), "TextureCoordinates": POINTS[:, :2]}
        once(lambda: meshio.Mesh(points, cells, fields).write(folder / "a.vtu"))
        return np.column_stack(read_all(folder / "a.vtu"))

    assert_array_equal(read(POINTS, {"triangle": TRIANGLES}), POINTS)
    with pytest.raises(ValueError, match="no point field"):
        read(POINTS, {"tetra": TETRAHEDRA})
    with pytest.raises(ValueError, match="neither a field nor heights"):
        read(POINTS * [1, 1, 0], {"triangle": TRIANGLES})
