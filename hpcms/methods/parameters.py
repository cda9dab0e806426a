"""The protocol by which scikit-learn copies and tunes an estimator, without a dependency on it."""

from inspect import signature
from typing import Any, TypeVar

from ..errors import warn
from ..parallel import Comm, world

Tuned = TypeVar("Tuned", bound="Tunable")


class Tunable:
    """A class that keeps each argument of its constructor in an attribute of the same name."""

    _estimator_type = "regressor"
    _given: dict[str, Any]
    _state: Any
    comm: Comm

    def __new__(cls: type[Tuned], *_: Any, **given: Any) -> Tuned:
        model = super().__new__(cls)
        model._given = given
        return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's settings, as scikit-learn asks for them.

        Parameters
        ----------
        deep : bool, default True
            It has no effect, as no setting is an estimator.

        Returns
        -------
        dict
            The current value of each argument of the constructor.
        """
        settings = {name: getattr(self, name) for name in _arguments(type(self))}
        settings["comm"] = None if self.comm == world() else self.comm
        # Before version 1.3, `clone` wants the very objects back that it has passed.
        return settings | {
            name: given
            for name, given in self._given.items()
            if name in settings and repr(given) == repr(settings[name])
        }

    def set_params(self: Tuned, **settings: Any) -> Tuned:
        """Change settings, and forget any fit.

        Parameters
        ----------
        settings : dict
            New values for arguments of the constructor, given as keywords.

        Returns
        -------
        self
            The estimator.

        Raises
        ------
        ValueError
            If a name or a value is not valid. The estimator is then unchanged.
        """
        if unknown := set(settings) - set(_arguments(type(self))):
            raise ValueError(f"{type(self).__name__} has no setting {min(unknown)!r}")
        vars(self).update(vars(type(self)(**self.get_params() | settings)))
        return self

    def __sklearn_clone__(self: Tuned) -> Tuned:
        return type(self)(**self.get_params())  # a communicator cannot be copied deeply

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags  # only it calls this

        if self.comm.size > 1:
            warn(
                "scikit-learn sees only this rank's rows, so a transformer such as a scaler "
                "differs between the ranks, and spoils the model. Give it comm=MPI.COMM_SELF",
                UserWarning,
            )
        targets = TargetTags(required=True, multi_output=True)
        return Tags("regressor", targets, regressor_tags=RegressorTags())


def _arguments(kind: type) -> list[str]:
    return list(signature(kind.__init__).parameters)[1:]  # type: ignore[misc]
