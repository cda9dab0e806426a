"""Tables of surveys: their formats, angles, dates, doubtful columns, placeholders and limits."""

import gzip
import json
import sys

import numpy as np
import pandas as pd
import pytest
from files import CASES, plane, read_all
from numpy.testing import assert_allclose, assert_array_equal
from support import once, uniform, write_table

import hpcms

POINTS = np.round(uniform(30) * 100, 2)
ROWS = np.round(np.c_[POINTS, plane(POINTS)], 3)
LINES = [" ".join(f"{number:9.3f}" for number in row) for row in ROWS]


@pytest.fixture
def read(folder):
    def run(content, *words, **options):
        content = content if isinstance(content, str | bytes) else "\n".join(content) + "\n"
        path = folder / "table.txt"
        once(lambda: path.write_bytes(content.encode() if isinstance(content, str) else content))
        return read_all(path, *words, **options)

    return run


def table(header, *columns):
    return [header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]


SURVEYS = {
    "GSLIB": ["Data of 1998", "3", "X", "Y", "Au", *LINES],
    "GSLIB with a grid's size": ["1 2 3", "3 30 1 1", "X", "Y", "Au", *LINES],
    "GSLIB with commas": ["", "3", "X", "Y", "Au", *(",".join(line.split()) for line in LINES)],
    "Geosoft": ["/ EXPORT", "/  X  Y  Au", "/=== === ===", "//Flight 1", "Line 10", *LINES[:9],
                "//Date 2020/01/01", "Tie  200.1", *LINES[9:]],
    "Geosoft without a title": ["/X Y Au", "LINE L10", *LINES],
}  # fmt: skip


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("form", SURVEYS)
def test_the_formats_of_survey_programs(read, form, end):
    points, values = read(end.join(SURVEYS[form]))
    assert_array_equal(np.c_[points, values], ROWS)
    assert points.columns + values.columns == ["X", "Y", "Au"]


@pytest.mark.parametrize(
    "head", [["3 6 5 1 0.5 0.5 0.5 1 1 1", "Au", "Ag", "Cu"], ["3", "Estimate", "Variance", "n"]]
)
def test_a_gslib_grid_without_coordinates_is_no_table(read, head):
    with pytest.raises(ValueError, match="GSLIB grid without coordinates"):
        read(["Kriged", *head, *LINES])
    assert_array_equal(np.column_stack(read(["Kriged", *head, *LINES], [1, 2], 3)), ROWS)
    assert read(["Kriged", head[0], "X", "Y", "Estimate", *LINES])[1].columns == ["Estimate"]


ANGLES = [
    "{degrees:.7f}{letter}", "{letter}{degrees:.7f}", "{degrees:.7f}° {letter}",
    "{d}:{m:02}:{s:07.4f}{letter}", "{d}°{m}'{s:.4f}\"{letter}", "{d}° {m}′ {s:.4f}″ {letter}",
    "{letter} {d}°{minutes:.6f}'", "{d} {m} {s:.4f} {letter}", "{d}d{m}'{s:.4f}''{letter}",
    "{sign}{d}°{m}'{s:.4f}\"", "{sign}{d}:{m}:{s:.4f}", "{degrees:.7f},{letter}",
]  # fmt: skip


def spelled(form, angle, letters):
    minutes = abs(angle) % 1 * 60
    parts = {"degrees": abs(angle), "d": int(abs(angle)), "minutes": minutes, "m": int(minutes)}
    return form.format(
        **parts, s=minutes % 1 * 60, letter=letters[angle < 0], sign="-" * (angle < 0)
    )


@pytest.mark.parametrize("form", ANGLES)
def test_angles_in_any_notation(read, form):
    lon, lat = (uniform(40, seed=len(form)) - 0.5).T * [[360], [3]]
    cells = (
        [spelled(form, a, "NS") for a in lat.tolist()],
        [spelled(form, a, "EW") for a in lon.tolist()],
    )
    header = "Lat,NS,Lon,EW,z" if "," in form else "Lat,Lon,z"
    lines = table(header, *cells, lon / 7)
    assert_allclose(read(lines, lonlat=True)[0], np.c_[lon, lat], atol=1e-7)
    if "letter" in form:
        assert_allclose(read(lines[1:], lonlat=True)[0], np.c_[lon, lat], atol=1e-7)


@pytest.mark.parametrize("cell", ["10:61:00W", "10.5N", "-10.5E", "400W"])
def test_an_impossible_angle_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"line 4: .* in lon is not a longitude"):
        read(table("lon,lat,z", ["1.5W", "2.5E", cell, "3.5W"], ["1.5N"] * 4, range(4)))


def test_a_damaged_first_row_of_angles_is_no_header(read):
    with pytest.raises(ValueError, match="line 2: 'ca 5' in z"):
        read(table("lon,lat,z", ["1°30'W"] * 4, ["1°30'N"] * 4, ["ca 5", 1, 2, 3]))


def test_a_zone_is_no_angle(read):
    assert read(table("zone,x,y,z", ["32N"] * 30, *ROWS.T))[0].columns == ["x", "y"]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f", "%Y/%m/%d %H:%M", "%d.%m.%Y",
     "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M%z"],
)  # fmt: skip
@pytest.mark.parametrize("remark", ["", '\n# a remark, which the fast parser leaves,"to the slow'])
def test_dates_are_days_since_1970(read, form, remark):
    times = pd.date_range(
        "1969-12-20", periods=30, freq="37h", tz="Etc/GMT+5" if "%z" in form else "UTC"
    )
    texts = times.strftime(form)
    expected = (
        pd.to_datetime(texts, format=form, utc=True) - pd.Timestamp(0, tz="UTC")
    ).total_seconds()
    lines = "\n".join(table("when,x,y,z", texts, *ROWS.T)) + remark
    assert_allclose(read(lines, ["x", "when"], "z")[0][:, 1], expected / 86_400)
    assert read(lines)[0].columns == ["x", "y"]


def test_an_ambiguous_date_is_refused_only_as_a_coordinate(read):
    lines = table("when,x,y,z", ["01/02/2024", "03/02/2024"] * 15, *ROWS.T)
    assert read(lines)[0].columns == ["x", "y"]
    with pytest.raises(ValueError, match=r"line 2: '01/02/2024' in when .* write YYYY-MM-DD"):
        read(lines, ["x", "when"], "z")


def test_dates_in_binary_tables(folder):
    days = np.datetime64("1970-01-11T12") + np.arange(30).astype("timedelta64[D]")
    frame = pd.DataFrame({"x": ROWS[:, 0], "when": days, "z": ROWS[:, 2]})
    once(lambda: frame.to_parquet(folder / "a.parquet", row_group_size=7))
    once(lambda: np.savez(folder / "a.npz", **frame))
    for name in "a.parquet", "a.npz":
        assert_array_equal(
            read_all(folder / name, ["x", "when"], "z")[0][:, 1], 10.5 + np.arange(30)
        )


IDS = np.arange(30) * 3 + 101
COLUMNS = {
    "i": IDS,
    "r": IDS[::-1],
    "x": ROWS[:, 0],
    "y": ROWS[:, 1],
    "z": ROWS[:, 2],
    "q": IDS % 2,
}


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("Station ID,x,y,z", "rxyz"),
        ("OBJECTID,POINT_X,POINT_Y,depth", "ixyz"),
        ("x,y,sample_no,Zn", "xyiz"),
        ("x,y,z,flag", "xyzq"),
        ("z,x,y", "zxy"),
        ("cota,norte,este", "zyx"),
        ("Au,XCOLLAR,YCOLLAR", "zxy"),
        ("g,GPSLatitude,GPSLongitude", "zyx"),
        ("Zn,Northing (m),Easting (m)", "zyx"),
        ("lon,rain,lat", "xzy"),
        ("id,value,x,y", "izxy"),
    ],
)
def test_names_tell_the_columns(read, header, order):
    points, values = read(table(header, *map(COLUMNS.get, order)))
    assert_array_equal(np.c_[points, values], ROWS)


@pytest.mark.parametrize(
    ("header", "order", "message"),
    [
        ("zinc,x,y,elevation", "zxyr", "which is the value"),
        ("a,x,y", "zxy", "which is the value"),
        ("zinc,copper,lon,lat", "zrxy", "which is the value"),
        ("lon,lat", "xy", "which is the value"),
        ("id,x,y", "ixy", "which is the value"),
        ("Probe,a,b,c", "ixyz", "Probe .* counts"),
        ("Probe,x,y,Zn", "rxyz", "Probe .* counts"),
        ("Zn,lon,lat,Cu", "zxyr", "which is the value"),
        ("", "ixyz", "column 1 .* counts"),
        ("lon,lat,rain,elevation", "xyzr", "which is the value"),
        ("easting,northing,Zn,Cu", "xyzr", "which is the value"),
        ("x,y,zinc,depth", "xyzr", "which is the value"),
        ("x,y,value,q", "xyzr", "which is the value"),
        ("x,y,z,std", "xyzr", "which is the value"),
        ("Xlocation,Ylocation,Au,Weight", "xyzr", "which is the value"),
        ("date,easting,northing,rain", "ixyz", "date .* may only date the rows"),
    ],
)
def test_doubtful_columns_are_refused(read, header, order, message):
    with pytest.raises(ValueError, match=f"{message}.*--coords"):
        read(table(header, *map(COLUMNS.get, order)))


@pytest.mark.parametrize(
    "header",
    ["t,x,y,u", "x,y,z,u", "x,y,class", "x,y,z,NO", "x,y", "day,level", "x1,x2,y", "date,level",
     "lon,lat,depth,temp", "lon,lat,h,g", "x,y,theta,f", "x,y,error"],
)  # fmt: skip
def test_ordinary_columns_are_read_in_their_order(read, header):
    names = header.split(",")
    points, values = read(table(header, *map(COLUMNS.get, "ixyz"[: len(names)])))
    assert points.columns + values.columns == names


@pytest.mark.parametrize("word", ["T", "<0.5", "bdl"])
@pytest.mark.parametrize("share", [0.1, 0.6, 0.9])
def test_a_few_words_never_hide_a_column(read, word, share):
    rain = [word if n < 30 * share else z for n, z in enumerate(ROWS[:, 2])][::-1]
    lines = table("x,y,height,rain,remark", *ROWS.T, rain, ["ok"] * 30)
    with pytest.raises(ValueError, match=f"(?=.*'{word}')(?=.*rain)(?=.*--nodata)"):
        read(lines)
    assert np.isnan(read(lines, nodata=word)[1]).sum() == rain.count(word)


@pytest.mark.parametrize(
    "mark", [-9999, -999.25, -99.9, 99999, -32768, 1e31, -3.4028235e38, 1.70141e38]
)
@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_the_warning_of_a_placeholder_gives_a_remedy_that_works(folder, mark, kind):
    rows = ROWS.astype(kind)
    rows[[3, 29], 2] = mark
    once(lambda: np.save(folder / "a.npy", rows))
    with pytest.warns(hpcms.DataWarning, match="in 2 rows.* --nodata") as caught:
        hpcms.read(folder / "a.npy")
    advised = float(str(caught[0].message).split()[-1])
    assert np.isnan(read_all(folder / "a.npy", nodata=advised)[1]).sum() == 2


def test_nines_among_the_data_are_no_placeholder(folder):
    rows = np.c_[POINTS, np.linspace(-999, 9999, 30)]
    assert_array_equal(read_all(write_table(folder / "a.csv", rows))[1], rows[:, 2])


def features(points, **properties):
    return [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": list(point)},
            "properties": {name: cells[n] for name, cells in properties.items()},
        }
        for n, point in enumerate(points)
    ]


def test_geojson(read):
    def collection(items, **more):
        return json.dumps({"type": "FeatureCollection", "features": items, **more})

    items = features(ROWS[:, :2] / 2, fid=IDS.tolist(), name=["a"] * 30, t=[None, *ROWS[1:, 2]])
    items[5]["geometry"] = None
    points, values = read(gzip.compress(collection(items).encode("utf-8-sig")))
    assert (points.columns, "WGS 84" in points.attrs["crs"]) == (["lon", "lat"], True)
    assert_array_equal(np.c_[points * 2, values][1:], np.delete(ROWS, [0, 5], axis=0))
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    points, heights = read(collection(features(ROWS), crs=system))
    assert_array_equal(np.c_[points, heights], ROWS)
    assert "UTM zone 32N" in points.attrs["crs"]
    with pytest.raises(ValueError, match="GeoJSON with a Polygon"):
        read(collection([{"geometry": {"type": "Polygon", "coordinates": []}}]))


def test_a_label_of_a_feature_does_not_displace_its_height(read):
    def points_with(rows, name):
        items = features(rows, **{name: IDS.tolist()})
        return json.dumps({"type": "FeatureCollection", "features": items})

    assert_array_equal(np.column_stack(read(points_with(ROWS, "OBJECTID"))), ROWS)
    assert_array_equal(read(points_with(POINTS, "NO"))[1], IDS)
    with pytest.raises(ValueError, match="may be station or the height z: give --values"):
        read(points_with(ROWS, "station"))
    with pytest.raises(ValueError, match="neither a field nor heights"):
        read(points_with(POINTS, "fid"))


def test_a_table_of_data_without_names_serves_as_its_own_targets(cli, folder):
    cli("fit", data := write_table(folder / "a.xyz", ROWS, ""), "-o", folder / "m.h5")
    words = "eval", folder / "m.h5", "--at", data, "-o", folder / "out.npy"
    cli(*words)
    assert_allclose(np.load(folder / "out.npy"), ROWS[:, 2], atol=1e-6)
    for others in ROWS[:, [2, 0, 1]], np.c_[IDS - 100, POINTS], np.c_[POINTS[::-1, 0], POINTS]:
        write_table(data, others, "")
        assert "--coords" in cli(*words, status=2).err


ROW = "1.5,2.5,3.5\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((lambda d=d: (d.join("1" * 100_001) + "\n") * 2, "limit is 100,000") for d in ",;|\t "),
        (lambda: "a" * 6_500_000 + "\n" + ROW * 9, "line of more than"),
        (lambda: "Title of 1999, part 2\n" * 300_000 + ROW * 9, "above its rows|not a table|line"),
        (lambda: "# A title\n" * 650_000 + ROW * 9, "bytes of text above its rows"),
        (lambda: ROW * 10**4 + "1,2," + " " * 6 * 10**6 + "3\n" + ROW * 10**4, "line of more than"),
        (lambda: ROW * 10**4 + "#" * 6 * 10**6 + "\n" + ROW * 10**6, "line of more than"),
    ],
)
def test_the_limits_hold(folder, text, message):
    once(lambda: (folder / "a.txt").write_text(text()))
    with pytest.raises(ValueError, match=message):
        hpcms.read(folder / "a.txt")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"\0\0\x27\x0a", "shapefile"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "OFF mesh"),
        (b"*Heading\n*Node\n1, 0, 0, 0\n2, 1, 0, 0\n", "Abaqus"),
        (b"$ Gmsh\n" + b"GRID    1       0       1.0     2.0     3.0\n" * 2, "Nastran"),
        (b"DatasetHeader Begin\n\tVersion = 6\n", "ER Mapper"),
        (b"ENVI\nsamples = 10\nlines = 6\n", "ENVI raster"),
        (b"PCIDSK  SDK V1.0", "PCIDSK"),
        (np.arange(60, dtype="f4").tobytes(), "raw raster"),
        (b'<?xml version="1.0"?>\n<kml>\n1,2,3\n', "KML"),
        (b"[[1, 2, 3],\n[4, 5, 6]]", "JSON"),
        (gzip.compress(b"CDF\x01"), "must be unpacked"),
    ],
)
def test_another_format_is_refused_by_its_name(read, start, name):
    with pytest.raises(ValueError, match=name):
        read(start)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("grid_cdf5.nc", "netCDF4", "netcdf"),
        ("grid.tif", "rasterio", "maps"),
        ("mesh22.msh", "meshio", "meshes"),
        ("mesh.vtu", "vtkmodules.vtkIOXML", "meshes"),
        ("utm32.las", "laspy", "las"),
    ],
)
def test_a_missing_extra_is_named_with_its_command(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(
        ValueError, match=rf"pip install 'hpcms\[{extra}\]' numpy=={np.__version__}"
    ):
        hpcms.read(CASES / name)


def test_letters_beside_degrees_are_hemispheres_only_if_that_is_clear(read, folder):
    lon, lat = POINTS.T / 2
    assert (read(table("lat,lon,medium,g", lat, lon, ["W"] * 30, lat))[0] > 0).all()
    assert (read(table("lat,a,lon,b,g", lat, ["south"] * 30, lon, ["w"] * 30, lat))[0] < 0).all()
    with pytest.raises(ValueError, match=r"EO in .* seems to hold hemispheres"):
        read(table("lat,lon,EO,g", lat, lon, ["O"] * 30, lat))
    with pytest.warns(hpcms.DataWarning, match="east and north positive"):
        read(table("Lat,Longitude (°W),g", lat, lon, lat))


def test_rows_that_start_like_comments_are_not_lost_in_silence(read):
    marks = ["", "", "#"] * 10
    with pytest.warns(hpcms.DataWarning, match="10 lines .* look like rows"):
        read(table("id,x,y,z", [f"{m}{n}" for m, n in zip(marks, IDS, strict=True)], *ROWS.T))
    with pytest.raises(ValueError, match="line 4: '>10' in Au"):
        read(table("Au,east,north", [1, 2, ">10"] * 10, *POINTS.T))


def test_the_geometry_of_a_feature_wins_over_its_properties(cli, folder):
    items = features(ROWS[:, :2] / 2, x=[0] * 30, y=[0] * 30)
    text = json.dumps({"type": "FeatureCollection", "features": items})
    once(lambda: (folder / "a.json").write_text(text))
    cli("fit", CASES / "plane.csv", "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--at", folder / "a.json", "-o", folder / "out.npy")
    assert_allclose(np.load(folder / "out.npy"), plane(ROWS / 2))


@pytest.mark.parametrize("header", ["lat,lon", "y,x", "id,north,east,depth"])
def test_a_model_without_names_takes_named_targets_in_their_order(cli, folder, header):
    cli("fit", write_table(folder / "a.xyz", ROWS, ""), "-o", folder / "m.h5")
    rows = np.c_[IDS, POINTS, IDS] if header.startswith("id") else POINTS
    targets = write_table(folder / "t.csv", rows, header)
    cli("eval", folder / "m.h5", "--at", targets, "-o", folder / "out.npy")
    assert_allclose(np.load(folder / "out.npy"), ROWS[:, 2], atol=1e-6)
