"""A check that a name means the same file on all ranks, which may be on different hosts."""

import zlib
from pathlib import Path
from socket import gethostname

from ..parallel import Comm, collectively, on_root
from .atomic import PathLike

_SAMPLE_BYTES = 2**12  # from the start, the middle and the end: a file system's block or so of each


def require_same_file(comm: Comm, path: PathLike) -> None:
    """Raise `ValueError` if a rank lacks the file, or has another one of its name. Collective.

    Copies on the nodes' own disks pass, since only the size and samples of the bytes are compared.
    """
    if comm.size == 1:
        return
    first, host = on_root(comm, lambda: (_fingerprint(Path(path)), gethostname()))
    with collectively(comm):
        try:
            finding = "" if _fingerprint(Path(path)) == first else "has another file as"
        except OSError as error:
            finding = f"cannot open ({error.strerror})"
        if finding:
            raise ValueError(
                f"rank {comm.rank} on {gethostname()} {finding} {path}, which rank 0 reads on "
                f"{host}: keep the file on a file system that all nodes share"
            )


def _fingerprint(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        size, checksum = file.seek(0, 2), 0
        for offset in (0, size // 2, max(0, size - _SAMPLE_BYTES)):
            file.seek(offset)
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return size, checksum
