"""`hpcms info`: describe a stored model from its header, without loading its arrays."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from ..io.crs import crs_name
from ..io.model_file import damage_explained, read_header
from ..labels import with_units
from ..methods.bounds import limits_of
from ..methods.layout import Layout
from ..methods.report import (
    OPENINGS,
    covariance_lines,
    estimate_line,
    kernel_line,
    level_table,
    listed,
)
from ..parallel import on_root, world
from .session import show
from .summaries import axis_lines, validation_lines
from .surrogate_summary import distribution_lines, summary_lines


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.h5", help="the stored model")
    parser.add_argument("--json", action="store_true", help="print the fit's report as JSON")


def run(arguments: Namespace) -> None:
    header = on_root(world(), lambda: read_header(arguments.model))
    with damage_explained(arguments.model):
        lines = [json.dumps(header["report"], indent=2)] if arguments.json else _model_lines(header)
        show("\n".join(lines))


def _model_lines(header: dict[str, Any]) -> Iterator[str]:
    layout, report = Layout.from_description(header["layout"]), header["report"]
    yield f"method       {header['method']} (hpcms {header['hpcms_version']})"
    yield f"sites        {report['points']:,}" + " on the sphere" * layout.embedding.lonlat
    axes = layout.axes
    ranges = zip(
        with_units(axes.names, axes.attributes), *layout.bounds, layout.embedding.units, strict=True
    )
    for name, low, high, unit in ranges:
        yield f"coordinate   {name}: {low:.10g} to {high:.10g}" + f", unit {unit:g}" * (unit != 1)
    if layout.crs:
        yield f"system       {crs_name(layout.crs)}"
    labels = with_units(layout.value_labels, layout.value_attributes)  # a dozen of them fill a line
    yield f"values       {', '.join(labels[:12])}" + f", … ({len(labels):,})" * (len(labels) > 12)
    if layout.covariate_names:
        yield f"covariates   {', '.join(layout.covariate_names)}"
    if layout.typical_weight != 1:
        yield f"weights      median {layout.typical_weight:g}"
    if bounds := header["settings"].get("bounds"):
        yield "bounds       {:g} to {:g}".format(*limits_of(bounds))
    if layout.embedding.mixing:
        yield from axis_lines(layout)
    if line := estimate_line(report):
        yield line
    yield from validation_lines(report)
    if "inputs" in header["function"]:
        yield from distribution_lines(header["function"]["inputs"], layout.coordinate_labels)
        yield from summary_lines(report, header["function"]["statistics"], layout)
    elif "factors" in header["function"]:
        yield from _sparse_grid_lines(header)
    elif "groups" in report:
        for group in report["groups"]:
            yield f"group        {listed(labels, group['columns'])}, at {group['points']:,} sites"
            yield from _level_lines(group, labels)
    else:
        yield from _level_lines(report, labels)


def _sparse_grid_lines(header: dict[str, Any]) -> Iterator[str]:
    settings, report = header["settings"], header["report"]
    method = header["function"].get("fitted_by", settings["method"])
    yield f"grid         level {settings['level']}, by the method {method}"
    for factor, weight in zip(header["function"]["factors"], settings["weights"], strict=True):
        kernel = kernel_line(factor["kernel"])
        yield f"factor       {factor['sizes'][-1]:,} points, weight {weight}, {kernel}"
    yield f"subproblems  {report['subproblems']:,}, with {report['entries']:,} entries"
    if "part" in report:
        yield "part         {} of {}".format(*report["part"])


def _level_lines(report: dict[str, Any], labels: list[str]) -> Iterator[str]:
    if "opening" in report:
        yield f"opening      {OPENINGS[report['opening']]}"
    yield f"kernel       {kernel_line(report['kernel'])}"
    for name in ("smoothing", "degree"):
        if name in report:
            yield f"{name:13}{report[name]:g}"
    yield from covariance_lines(report, labels)
    if regions := report.get("regions"):
        strays = f"; {report['stray_sites']:,} stray sites are left out" * bool(
            report["stray_sites"]
        )
        yield f"regions      {regions:,}, with a median jump of {report['median_jump']:.3g}{strays}"
    if manifold := report.get("manifold"):
        parameters = (f", {name}={value}" for name, value in manifold["parameters"].items())
        yield f"manifold     {manifold['name']}{''.join(parameters)}"
    yield f"misfit       RMS {report['rms_misfit']:.3g}, largest {report['max_misfit']:.3g}"
    yield from level_table(report["levels"])
