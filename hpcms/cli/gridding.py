"""The options --region and --mask, which say where a model is evaluated."""

from argparse import ArgumentParser

from . import parsing


def add_region_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--region",
        type=parsing.list_of(str, "/,"),
        metavar="W/E/S/N",
        help="the least and greatest value of each coordinate; by default those of the data",
    )
    parser.add_argument(
        "--mask",
        type=parsing.positive,
        metavar="DISTANCE",
        help="give no value (NaN) where no site is within this distance",
    )
