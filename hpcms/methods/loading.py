"""Opening a stored model of any method."""

from ..io.atomic import PathLike
from ..io.model_file import damage_explained, read_model
from ..parallel import Comm, world
from .estimator import Estimator
from .kernel import KernelInterpolator
from .multiscale import MultiscaleInterpolator
from .quasi import QuasiInterpolator

METHODS: dict[str, type[Estimator]] = {
    kind._METHOD: kind for kind in (MultiscaleInterpolator, KernelInterpolator, QuasiInterpolator)
}


def load(path: PathLike, comm: Comm | None = None) -> Estimator:
    """Read a model that `save` wrote, on any number of ranks. Collective.

    The file holds numbers and JSON only, so loading it runs none of its content.
    """
    comm = world() if comm is None else comm
    header, arrays = read_model(comm, path)
    with damage_explained(path):
        if (kind := METHODS.get(header["method"])) is None:
            raise ValueError(f"{path} uses the method {header['method']!r}: upgrade hpcms")
        model = kind.__new__(kind)
        model._restore(comm, header, arrays)
        model.report_  # noqa: B018 - a file without arrays is not a fitted model
    return model
