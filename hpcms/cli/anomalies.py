"""The command `hpcms anomalies`, which writes the anomaly scores of a model's sites."""

from argparse import ArgumentParser, Namespace

from ..inputs import checked_suffix
from ..methods.loading import load
from ..methods.quasi import QuasiInterpolator
from ..parallel import reduce_max, reduce_sum, world
from .files import require_outputs
from .session import say


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.h5", help="from hpcms fit --method quasi")
    kinds = "a table such as scores.csv, or a picture such as scores.png; may be repeated"
    parser.add_argument("-o", "--output", action="append", required=True, metavar="OUT", help=kinds)


def run(arguments: Namespace) -> None:
    from ..plots.anomalies import FORMATS, SUFFIXES, write_anomalies  # slow to import

    comm = world()
    for path in arguments.output:
        checked_suffix(path, (*SUFFIXES, *FORMATS))
    require_outputs(comm, arguments.output, [arguments.model])
    model = load(arguments.model)
    if not isinstance(model, QuasiInterpolator):
        raise ValueError(f"{arguments.model} has no anomaly scores: fit it with --method quasi")
    anomalies = model.anomalies()
    for path in arguments.output:
        write_anomalies(path, anomalies)
    say(
        f"{' and '.join(arguments.output)}: {reduce_sum(comm, len(anomalies.scores)):,} sites; "
        f"the highest score is {reduce_max(comm, anomalies.scores.max(initial=0.0)):.3g}, "
        f"from level {anomalies.level}"
    )
