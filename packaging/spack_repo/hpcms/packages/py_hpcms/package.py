from pathlib import Path

from spack.package import depends_on, license, variant, version
from spack_repo.builtin.build_systems.python import PythonPackage


class PyHpcms(PythonPackage):
    """Kernel reconstruction of functions from scattered data, with MPI and PETSc."""

    git = Path(__file__).resolve().parents[5].as_uri()  # the checkout that holds this file

    license("BSD-3-Clause")
    version("main", branch="main")

    variant("netcdf", default=False, description="Classic NetCDF files, and grids for xarray")
    variant("maps", default=False, description="GeoTIFF, and coordinate reference systems")

    depends_on("c", type="build")
    depends_on("cxx", type="build")
    depends_on("py-cython@3.1:", type="build")
    depends_on("py-setuptools@77:", type="build")
    depends_on("python@3.10:", type=("build", "run"))

    depends_on("petsc+mpi+double~complex", type="run")
    depends_on("py-h5netcdf@1.1:", type="run")
    depends_on("py-h5py@3.8:", type="run")
    depends_on("py-matplotlib@3.6:", type="run")
    depends_on("py-mpi4py@3.1:", type="run")
    depends_on("py-numpy@1.23:", type="run")
    depends_on("py-petsc4py@3.15:", type="run")
    depends_on("py-pyarrow@14:25", type="run")
    depends_on("py-scikit-image@0.22:", type="run")
    depends_on("py-scipy@1.10:", type="run")
    depends_on("py-threadpoolctl@3:", type="run")
    depends_on("py-tomli@2:", type="run", when="^python@:3.10")
    depends_on("py-tqdm@4.60:", type="run")
    depends_on("py-trimesh@4.4:", type="run")

    depends_on("py-netcdf4@1.6:", type="run", when="+netcdf")
    depends_on("py-xarray@2023.1:", type="run", when="+netcdf")
    depends_on("py-pyproj@3.4:", type="run", when="+maps")
    depends_on("py-rasterio@1.3:", type="run", when="+maps")
