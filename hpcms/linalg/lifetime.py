"""Objects whose memory the ranks free together."""

from abc import ABC, abstractmethod
from typing import TypeVar

Self = TypeVar("Self", bound="Destroyable")


class Destroyable(ABC):
    """The end of a `with` block destroys it."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the memory. Collective."""

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
