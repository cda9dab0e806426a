"""Detection of a file's format from its content."""

import re
from importlib import import_module
from pathlib import Path

from ...parallel import Comm, collectively
from ..atomic import PathLike
from ..meshes.mesh import is_binary_stl
from ..shared_files import require_same_file
from .table import ReadOptions, Table
from .text_file import TextFile

_HEAD_BYTES = 2**16  # enough to pass the comments at the top of a text format
_HDF5 = rb"(?s)(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n"  # a block of the user's may come first
_CLASSIC_NETCDF = rb"CDF[\x01\x02\x05]"
_XML = rb"\s*(<\?xml[^>]*>\s*|<![^>]*>\s*)*"

# A reader is a module, a class in it, and the arguments that the class takes after the options.
# It is imported on demand: its library is slow to load, or optional.
Reader = tuple[str, ...]
_TEXT: Reader = ("text", "TextTable")
_STL: Reader = ("whole_file", "MeshTable", "meshio_formats", "read_stl")
_EXODUS: Reader = ("whole_file", "MeshTable", "exodus", "read_exodus")
_OBJ: Reader = ("whole_file", "MeshTable", "meshio_formats", "read_obj")
_CTF: Reader = ("ebsd", "OrientationTable", ".ctf")
_ANG: Reader = ("ebsd", "OrientationTable", ".ang")
_GEOJSON: Reader = ("whole_file", "GeoJsonTable")
# The first pattern that matches the start of a file decides. A text is a format that is refused.
_FORMATS: dict[bytes, Reader | str] = {
    rb"\x93NUMPY": ("numpy_files", "NpyTable"),
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file: export the data with writematrix or h5write",
    _HDF5: ("datasets", "Hdf5Table"),
    _CLASSIC_NETCDF: ("datasets", "ClassicNetcdfTable"),
    rb"PAR1": ("parquet", "ParquetTable"),
    rb"LASF": ("clouds", "LasTable"),
    rb"ply[\r\n]": ("clouds", "PlyTable"),
    rb"(?s)PK\x03\x04.{26}[^\x00]{0,255}?\.npy": ("numpy_files", "NpzTable"),
    rb"II[*+]\x00|MM\x00[*+]": ("rasters", "RasterTable", "GTiff"),
    rb"(?i)\s*(ncols|nrows)\s+\d+\s+(ncols|nrows|[xy]llc)": ("rasters", "RasterTable", "AAIGrid"),
    rb"north:\s*\S+\s+south:": ("rasters", "RasterTable", "GRASSASCIIGrid"),
    rb"DSAA\s": ("rasters", "RasterTable", "GSAG"),
    rb"DSBB": ("rasters", "RasterTable", "GSBG"),
    rb"DSRB": ("rasters", "RasterTable", "GS7BG"),
    rb"Channel Text File": _CTF,
    rb"(?:#[^\n]*\n\s*)*?#\s*(TEM_PIXperUM|GRID:\s*(Sqr|Hex)Grid|LatticeConstants\s+\d)": _ANG,
    rb"# vtk DataFile": ("whole_file", "MeshTable", "vtk_formats", "read_legacy"),
    _XML + rb"<VTKFile": ("whole_file", "MeshTable", "vtk_formats", "read_xml"),
    rb"\$(MeshFormat|Comments)\s": ("whole_file", "MeshTable", "gmsh", "read_gmsh"),
    rb"(?i)\s*solid\b[^\r\n]*\s+facet\s+normal": _STL,
    rb'\x1e?\{.*\}\s*\n\x1e?\{': "a sequence of JSON texts: convert it with ogr2ogr -f GeoJSON",
    rb'\s*(\{\s*"|\[\s*[\[{]|\[\s*[-\d.e]+\s*,)': _GEOJSON,
    rb"PK\x03\x04": "a zip archive, such as .xlsx, .ods or .kmz: unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Office document: save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar": "an archive: unpack it",
    rb"\x00\x00\x27\x0a": "a shapefile: convert it with ogr2ogr -f GeoJSON",
    rb"SQLite format 3": "a GeoPackage or SQLite database: convert it with ogr2ogr -f GeoJSON, "
        "or a raster with gdal_translate",
    rb"fgb\x03": "FlatGeobuf: convert it with ogr2ogr -f GeoJSON",
    rb"GRIB(?s:.{3})[\x01\x02]": "GRIB: convert it to NetCDF, as with cdo -f nc copy",
    rb"\x0e\x03\x13\x01": "HDF4: convert it with gdal_translate",
    rb"EHFA_HEADER_TAG": "an ERDAS Imagine raster: convert it with gdal_translate",
    rb"PCIDSK  ": "a PCIDSK raster: convert it with gdal_translate",
    rb"DatasetHeader Begin": "an ER Mapper raster: convert it with gdal_translate",
    rb"ENVI\r?\n": "the header of an ENVI raster: convert its data file with gdal_translate",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture: georeference it, and save it as GeoTIFF",
    rb"%PDF-": "a PDF document",
    rb"ASTM-E57": "an E57 scan: export it as LAS or PLY",
    rb"ARROW1|FEA1": "an Arrow or Feather file: save it as Parquet",
    rb"\x80[\x02-\x05]": "a Python pickle, which is not safe to load: save the data as .npz",
    rb"SIMPLE  =": "a FITS file: save the table as CSV or HDF5",
    rb"glTF\x02": "a glTF model: export it as PLY or OBJ",
    rb"[CN]*OFF\s+[\d#]": "an OFF mesh: convert it with meshio convert",
    rb"\s*MeshVersionFormatted": "a Medit mesh: convert it with meshio convert",
    rb"(?i)(\*\*.*\n)*\*(heading|node|part)\b": "an Abaqus mesh: convert it with meshio convert",
    rb"(\$.*\n)*(BEGIN BULK|GRID {4}.*\nGRID {4})": "a Nastran mesh: save it as .msh with Gmsh",
    rb"(%.*\n)*NDIME\s*=": "an SU2 mesh: convert it with meshio convert",
    rb'View\s+"|\$PostFormat': "a view of Gmsh: save it as .msh",
    rb" {4}-1\s*\n {2,}\d{2,4}\s*\n": "a universal (.unv) mesh: save it as .msh with Gmsh",
    rb"\$NOD\s": "a mesh of Gmsh 1: save it again with a later Gmsh",
    rb"(?s).{0,2000}?FoamFile\s*\{": "an OpenFOAM file: convert the case with foamToVTK",
    rb"(?ms).{0,2000}?^#POINTS\s+\d+\s+#ROWS": "a Geosoft GXF grid: convert it with gdal_translate",
    rb"(!.*\n)*@.*,\s*GRID\s*,": "a ZMap grid: convert it with gdal_translate",
    rb"(?ms).{0,2000}?^\s*ZONE\b.{0,500}?(PACKING|F)\s*=\s*(BLOCK|FE)|#!TDV":
        "a Tecplot file: save it as VTK",
    _XML + rb"<(kml|gpx|ogr:|gml:|wfs:)": "KML, GPX or GML: convert it with ogr2ogr -f GeoJSON",
    _XML + rb"<Xdmf": "XDMF: convert it with meshio convert",
    _XML + rb"<VRTDataset": "a virtual raster: convert it with gdal_translate",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "XML or HTML: save the table as CSV",
}  # fmt: skip
# These readers take a compressed or recoded file as it is.
_UNPACKING = (_TEXT, _OBJ, _STL, _GEOJSON, _CTF, _ANG)
_BINARY_SUFFIXES = {
    ".npy", ".npz", ".h5", ".hdf5", ".nc", ".parquet", ".las", ".laz", ".ply", ".tif", ".tiff",
    ".stl", ".vtk", ".vtu", ".msh", ".exo",
}  # fmt: skip


def open_file(comm: Comm, path: PathLike, options: ReadOptions) -> Table:
    """Inspect a file on rank 0, and broadcast its description as a table. Collective."""
    with collectively(comm):
        table = _inspect(Path(path), options) if comm.rank == 0 else None
    described: Table = comm.bcast(table)
    if described.is_read_by_all:
        require_same_file(comm, path)
    return table or described  # rank 0 keeps the data that it had to parse


def _inspect(path: Path, options: ReadOptions) -> Table:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file: ranks cannot share a folder or a pipe")
    module, name, *arguments = reader = _reader_for(path, options)
    if reader == _TEXT and path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path} is truncated or misnamed: it does not start as a {path.suffix} file does"
        )
    if options.classes is not None and name != "LasTable":
        raise ValueError(f"--classes is for LAS point clouds, and {path} is not one")
    if options.phase is not None and name != "OrientationTable":
        raise ValueError(f"--phase is for .ctf and .ang orientation maps, and {path} is not one")
    return getattr(import_module(f".{module}", __package__), name)(path, options, *arguments)


def _reader_for(path: Path, options: ReadOptions) -> Reader:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if is_binary_stl(path):
        return _STL
    found = _matching(head)
    if found == _TEXT and (text := TextFile(path, options.encoding).content(_HEAD_BYTES)) != head:
        found = _matching(text)
        if not isinstance(found, str) and found not in _UNPACKING:
            raise ValueError(f"{path} must be unpacked, and any text in it saved as plain ASCII")
    if found == _TEXT and ".ang" in map(str.lower, path.suffixes[-2:]):
        return _ANG  # not all programs write its header
    if isinstance(found, str):
        raise ValueError(f"{path} is {found}")
    return _EXODUS if found[0] == "datasets" and _is_exodus(path, head) else found


def _matching(head: bytes) -> Reader | str:
    found = next((each for start, each in _FORMATS.items() if re.match(start, head)), _TEXT)
    return _OBJ if found == _TEXT and _is_obj(head) else found


def _is_obj(head: bytes) -> bool:
    """Return whether the first line that holds data is a vertex, as in "v 1.5 2 3"."""
    other = (b"mtllib", b"usemtl", b"o", b"g", b"s", b"vn", b"vt")
    lines = (words for line in head.splitlines() if (words := line.split()))
    first = next((w for w in lines if w[0] not in other and not w[0].startswith(b"#")), [])
    return len(first) > 3 and first[0] == b"v" and first[1].lstrip(b"+-.")[:1].isdigit()


def _is_exodus(path: Path, head: bytes) -> bool:
    if re.match(_CLASSIC_NETCDF, head):
        return b"num_nodes" in head and b"num_dim" in head
    from ..hdf5 import open_hdf5

    with open_hdf5(path) as file:
        return "num_nodes" in file and "num_dim" in file
