"""The choice of a covariance model for the data. All functions are collective.

Each family is fitted by likelihood, and a richer one must lower the Bayesian information criterion.
Near ties are then broken by validation on blocks, since the likelihood says little about gaps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import inf, log

import numpy as np

from ...arrays import Floats, Mask
from ...geometry import nest
from ...kernels import Kernel, Matern, NestedMatern, describe
from ...parallel import reduce_sum
from ..model import Header
from .likelihood import LEAST_SILL, Covariance, Likelihood, Survey
from .lumping import cell_means, resolved_rows
from .scoring import ANISOTROPY, SCALE, SECOND_SCALE, SHARE, SMOOTHING, Candidate, Given
from .validation import BlockValidation

ORDERS = (0.5, 1.0, 1.5, 2.5)  # the exponential model, Whittle's, and once or twice differentiable
NO_CORRELATION = "spatial correlation"

_LONGEST = 2.0  # in diameters: beyond it the fit hardly changes, but its matrix gets worse
_MOST_SMOOTHING = 1e4  # which stands for pure noise
_SIGNIFICANT = 6.0  # a fall of the deviance that two parameters reach by chance in 5 % of cases
_SHARES = (-14.0, 9.0)  # log-odds; beside a long, smooth structure a tiny share still matters
_FEWEST_FOR_MORE = 50  # terms; with fewer, one isotropic structure is all that can be estimated
_MOST_STRAIN = 1.5  # a parameter of the metric; in the plane the axes then differ 20-fold
_MOST_ROTATED, _MOST_STRETCHED = 3, 12  # axes; each parameter costs a likelihood in every step
# Differences of the deviance for each term. Half of one is the relative change of the errors.
_NEAR_TIE, _WORTH_A_METRIC, _WORTH_A_MATRIX = 0.06, 0.02, 0.02
_DECISIVE = 2.5  # standard errors of the validation
# Sites are lumped where their innovations are below this part of their cells' noise, if that leaves
# less than the second figure of them.
_LUMPING_RATIO, _MOST_LEFT = 0.01, 0.25


def chosen_models(survey: Survey, given: Given) -> list[Header]:
    """Return the kernel, the smoothing and what is undetermined, for each column.

    A column takes another's model if that is nearly as likely, so that few matrices serve all.
    """
    joint, validation = Likelihood.of(survey), BlockValidation(survey)
    each = [joint.of_column(column) for column in range(len(survey.units))]
    best = [_best_model(own, given, validation) for own in each]
    covariances = [_rounded(candidate) for candidate, _ in best]
    deviances = np.array([given.terms(joint, each).deviances for each in covariances]).T
    serves = deviances <= deviances.diagonal()[:, None] + _WORTH_A_MATRIX * joint.count
    chosen = np.full(len(best), -1)
    while (is_open := chosen < 0).any():
        favourite = serves[is_open].sum(axis=0).argmax()
        chosen[is_open & serves[:, favourite]] = favourite

    def described(index: int) -> Header:
        kernel, smoothing, _ = covariances[index]
        if given.kernel and given.length_scale == given.kernel.length_scale:
            kernel = given.kernel
        if given.sill and given.smoothing is None and smoothing >= _MOST_SMOOTHING / 2:
            raise ValueError(
                f"the sill {given.sill:g} is thousands of times below the variance of the values. "
                "It is in the square of their unit; leave it out to have it estimated"
            )
        smoothing = float(f"{smoothing * survey.typical_weight:.7g}")
        return {
            "kernel": describe(kernel),
            "smoothing": smoothing if given.smoothing is None else given.smoothing,
            "estimated": len(best[index][0].free),
            "undetermined": best[index][1],
        }

    return [described(index) for index in chosen]


def chosen_metric(surveys: Sequence[Survey], given: Given) -> Floats | None:
    """Return the metric of a geometric anisotropy, if one pays for these surveys of one column."""
    dim = surveys[0].samples.sites.local.dim
    if not 1 < dim <= _MOST_STRETCHED:
        return None
    likelihoods = [Likelihood.of(survey, 500) for survey in surveys]
    starts = [_best_order(own, given)[-1] for own in likelihoods if own.count >= _FEWEST_FOR_MORE]
    pairs = [(plain, _with_strains(plain, dim).improved()) for plain in starts if _is_usable(plain)]
    if not pairs:
        return None
    if len(pairs) > 1:
        mean = np.mean([strained.parameters[ANISOTROPY:] for _, strained in pairs], axis=0)
        pairs = [(plain, _at_strain(strained, mean)) for plain, strained in pairs]
    gain = sum(plain.deviance - strained.deviance for plain, strained in pairs)
    count = sum(plain.likelihood.count for plain, _ in pairs)
    parameters = pairs[0][1].parameters.copy()
    if gain < max(_WORTH_A_METRIC * count, (len(parameters) - ANISOTROPY) * log(count)):
        return None
    for plain, strained in pairs:
        if BlockValidation(plain.likelihood.survey).advantage(plain, strained) > _DECISIVE:
            return None
    parameters[ANISOTROPY:] = parameters[ANISOTROPY:].round(2)
    return replace(pairs[0][1], parameters=parameters).covariance.metric


def contradicts_scatter(survey: Survey, given: Given, factor: float) -> Mask:
    """Mark the columns whose sites reject the nugget of their repeated rows.

    The sites' own estimate must also be more than `factor` times that nugget.
    """
    assert survey.scatter
    joint, sites = Likelihood.of(survey), Likelihood.of(replace(survey, scatter=None))
    scaled = survey.scatter.norms / survey.units
    pooled = scaled**2 / np.maximum(survey.scatter.freedom, 1) / survey.typical_weight
    is_rejected = np.zeros(len(pooled), bool)
    for column in np.flatnonzero(survey.scatter.freedom):
        own, least = sites.of_column(column), factor * pooled[column]
        errors = _start(own, given).terms.errors[:, 0]
        if reduce_sum(own.comm, own.weights @ errors**2) <= least * own.count:
            continue  # no nugget exceeds the errors of prediction
        free, held = (_best_order(each, given)[-1] for each in (own, joint.of_column(column)))
        loss = own.terms(held.covariance, held.terms.sills).deviances - free.terms.deviances
        nugget = free.terms.sills[0] * free.covariance.smoothing
        is_rejected[column] = round(loss[0], 6) > _SIGNIFICANT and nugget > least
    return is_rejected


def _best_model(
    likelihood: Likelihood, given: Given, validation: BlockValidation, may_lump: bool = True
) -> tuple[Candidate, list[str]]:
    """Return the model of one column, and the names of the parameters that it leaves vague."""
    fitted = _best_order(likelihood, given)
    single = fitted[-1]
    if single.terms.sills[0] <= LEAST_SILL:
        return _start(likelihood, given).improved(), []
    if may_lump and (lumped := _lumped_likelihood(single)):
        return _best_model(*lumped, BlockValidation(lumped[0].survey), may_lump=False)
    if SMOOTHING in single.free:
        noise = _start(likelihood, given).at(SMOOTHING, inf)
        gain = noise.terms.deviances[0] - single.terms.deviances[0]
        if not given.sill and round(gain, 6) < _SIGNIFICANT:
            # A kernel that reaches no neighbour would pass the noise off as the function.
            scale = noise.parameters[SCALE]
            return _start(likelihood, given).at(SCALE, scale, (scale, scale)).improved(), [
                NO_CORRELATION
            ]

    if not (given.kernel or given.length_scale) and likelihood.count >= _FEWEST_FOR_MORE:
        fitted += _with_two_scales(single)
    best = min(fitted, key=lambda candidate: candidate.bic)
    rivals = [each for each in fitted if each is not best] + list(_longer(best))
    tie = best.deviance + _NEAR_TIE * likelihood.count
    leads = {each: validation.advantage(each, best) for each in rivals if each.deviance <= tie}
    if leads and max(leads.values()) > _DECISIVE:
        best = max(leads, key=leads.__getitem__)

    return best, best.undetermined()


def _lumped_likelihood(pilot: Candidate) -> tuple[Likelihood, Given] | None:
    """Return the likelihood of the cells' means, if noise hides the field from single sites.

    A sample of single sites would then tell little but the nugget, which is taken from the pilot.
    """
    likelihood, given = pilot.likelihood, pilot.given
    survey, (kernel, smoothing, _) = likelihood.survey, pilot.covariance
    samples, most = survey.samples, _MOST_LEFT * survey.samples.sites.size
    if given.sill or given.smoothing is not None or samples.sites.size < 2 * likelihood.count:
        return None
    ridges = smoothing / samples.all_weights
    rows = resolved_rows(samples.sites, survey.nesting, kernel, ridges, _LUMPING_RATIO)
    if not _FEWEST_FOR_MORE <= reduce_sum(samples.comm, len(rows)) <= most:
        return None
    means = cell_means(samples.only(likelihood.columns), rows)
    lumped = replace(
        survey, samples=means, nesting=nest(means.sites), scatter=None, units=np.ones(1),
        typical_weight=1.0,
    )  # fmt: skip
    nugget = float(f"{pilot.terms.sills[0] * smoothing:.6g}")
    return Likelihood.of(lumped), replace(given, nugget=nugget)


def _start(likelihood: Likelihood, given: Given) -> Candidate:
    """Return the roughest model of one structure, with the bounds of its parameters."""
    survey = likelihood.survey
    diameter = survey.samples.sites.partition.diameter or 1.0
    scales = [min(survey.nesting.spacings[-1], diameter / 10), diameter / 10, _LONGEST * diameter]
    smoothings = [survey.least_variance, 0.05, _MOST_SMOOTHING]
    if given.length_scale:
        scales = [given.length_scale] * 3
    if given.smoothing is not None:
        smoothings = [given.smoothing / survey.typical_weight] * 3
    with np.errstate(divide="ignore"):
        lower, start, upper = np.log(np.c_[scales, smoothings, np.ones((3, 2))])
    return Candidate(
        likelihood, given, given.kernel or Matern(ORDERS[0]), None, start, lower, upper
    )


def _best_order(likelihood: Likelihood, given: Given) -> list[Candidate]:
    """Fit ever smoother structures while that helps, and return them with the best last."""
    start = _start(likelihood, given)
    fitted = [start.improved()]
    for order in () if given.kernel else ORDERS[1:]:
        # A smoother kernel wants a shorter range, and a nugget that has vanished hardly comes back.
        last = fitted[-1]
        trial = replace(last, kernel=Matern(order)).at(SCALE, last.parameters[SCALE] - 0.7)
        trial = trial.at(SMOOTHING, max(last.parameters[SMOOTHING], _noticeable_smoothing(last)))
        fitted.append(trial.improved())
        if fitted[-1].deviance > min(each.deviance for each in fitted) + _SIGNIFICANT:
            break
    return sorted(fitted, key=lambda candidate: -candidate.deviance)


def _with_two_scales(single: Candidate) -> list[Candidate]:
    """Fit sums of two structures from a few starts, and vary the orders of one that pays."""
    assert isinstance(single.kernel, Matern)
    bounds, order = (single.lower[SCALE], single.upper[SCALE]), single.kernel.nu
    spacings, sizes = (getattr(single.likelihood.survey.nesting, n) for n in ("spacings", "sizes"))
    typical = log(spacings[int(np.searchsorted(sizes, sizes[-1] / 3))])
    scale = single.parameters[SCALE]

    def fitted(short: float, long: float) -> Candidate:
        """Add a long structure to one that is short, and a short one to one that is long."""
        start = replace(single, kernel=Matern(long), second=Matern(short))
        start = start.at(SMOOTHING, max(start.parameters[SMOOTHING], _noticeable_smoothing(single)))
        if scale < (typical + 1 + bounds[1] - 1) / 2:
            start = start.at(SECOND_SCALE, scale - 0.5, bounds).at(SCALE, scale + 2.5)
            return start.at(SHARE, 0.0, _SHARES).improved()
        start = start.at(SECOND_SCALE, typical + 1, bounds)
        rise = 1 - float(single.covariance.kernel(np.exp(typical + 1)))
        return start.at(SHARE, log(max(rise, 1e-6) / 2), _SHARES).improved()

    pairs = {0.5: [(0.5, 0.5), (1.5, 0.5)], 1.0: [(1.5, 0.5), (1.5, 1.5)]}
    found = [fitted(*pair) for pair in pairs.get(order, [(order, order), (0.5, order)])]
    for name in "kernel", "second":
        best = min(found, key=lambda candidate: candidate.deviance)
        if best.bic < single.bic and (smoother := getattr(best, name).nu + 1) <= ORDERS[-1]:
            found.append(replace(best, **{name: Matern(smoother)}).improved())  # type: ignore[arg-type]
    return found


def _longer(best: Candidate) -> Iterator[Candidate]:
    """Yield the model with longer ranges, whose predictions fall back to the trend more slowly."""
    scale, longest = best.parameters[SCALE], best.upper[SCALE]
    for longer in (scale + log(4), scale + log(16)) if SCALE in best.free else ():
        if longer < longest + log(2):
            longer = min(longer, longest)
            held = best.at(SCALE, longer, (longer, longer)).improved()
            yield replace(held, lower=best.lower, upper=best.upper)


def _noticeable_smoothing(candidate: Candidate) -> float:
    """Return the logarithm of a nugget that is a tenth of a site's typical conditional variance."""
    likelihood, variances = candidate.likelihood, candidate.terms.variances
    shares = likelihood.multiplicities
    total, count = reduce_sum(likelihood.comm, [shares @ np.log(variances), shares.sum()])
    return round(total / count - log(10), 6)


def _is_usable(candidate: Candidate) -> bool:
    return candidate.deviance < inf and candidate.terms.sills[0] > LEAST_SILL


def _with_strains(plain: Candidate, dim: int) -> Candidate:
    """Free the lengths of the axes, at a constant volume, and in few dimensions their rotation."""
    unit = np.eye(dim)
    strains = [np.diag(unit[axis] - 1 / dim) * dim / (dim - 1) for axis in range(dim - 1)]
    if dim <= _MOST_ROTATED:
        strains += [np.outer(a, b) + np.outer(b, a) for a, b in combinations(unit, 2)]
    most = np.full(len(strains), _MOST_STRAIN * (2 - 2 / dim))
    return replace(
        plain, strains=np.array(strains), parameters=np.append(plain.parameters, 0 * most),
        lower=np.append(plain.lower, -most), upper=np.append(plain.upper, most),
    )  # fmt: skip


def _at_strain(candidate: Candidate, strain: Floats) -> Candidate:
    for place, value in enumerate(strain, start=ANISOTROPY):
        candidate = candidate.at(place, value, (value, value))
    return candidate.improved()


def _rounded(candidate: Candidate) -> Covariance:
    """Round the estimated parameters to three digits, which are more than the data determine."""
    kernel, smoothing, _ = candidate.covariance

    def scaled(part: Kernel) -> Kernel:
        return part._at_scale(candidate.given.length_scale or float(f"{part.length_scale:.3g}"))

    if candidate.second:
        assert isinstance(kernel, NestedMatern)
        (short, share), (long, _) = sorted(
            [(kernel.first, kernel.share), (kernel.second, 1 - kernel.share)],
            key=lambda part: part[0].length_scale,
        )
        share = float(f"{share:.3g}") if share < 0.5 else 1 - float(f"{1 - share:.3g}")
        kernel = NestedMatern(scaled(short), scaled(long), round(share, 12))  # type: ignore[arg-type]
    else:
        kernel = scaled(kernel)
    return Covariance(
        kernel, float(f"{smoothing:.3g}") if SMOOTHING in candidate.free else smoothing
    )
