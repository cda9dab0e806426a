"""The forms that a level's kernel matrix can take. A new one is a file here, and a line below."""

from .base import KspSettings, MatrixTraits, Operator
from .dense import DenseOperator
from .matrix_free import FastSumOperator, MatrixFreeOperator
from .samplet import SampletOperator
from .sparse import SparseOperator

# Those that a user can name, and among which the cost model chooses. The first wins a tie.
OPERATORS: dict[str, type[Operator]] = {
    operator.name: operator
    for operator in (SparseOperator, SampletOperator, FastSumOperator, MatrixFreeOperator)
}
OPERATOR_CHOICES = ("auto", *OPERATORS)
