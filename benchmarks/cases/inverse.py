"""Published inverse problems, with wide priors and a likelihood that has no gradient.

Each is known by its quantiles. The arithmetic must stay as it is, or those no longer hold.
"""

from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.cases.case import Case, find, read_quantiles
from pymc_paim import blackbox

Box = dict[str, tuple[float, float]]
# A division by zero gives an infinity, as in NumPy, where Numba would otherwise raise.
jit = numba.njit(error_model="numpy")


def _uniform(box: Box) -> pm.Model:
    with pm.Model() as model:
        for name, bounds in box.items():
            pm.Uniform(name, *bounds)
    return model


def _share(name: str, condition: pt.TensorVariable) -> None:
    pm.Deterministic(name, condition.astype(float))


def _case(
    model: pm.Model, likelihood: Callable[[np.ndarray, np.ndarray], float], folder: Path, name: str
) -> Case:
    """Complete a model of priors with a likelihood of their values and of the table of data."""
    table = np.loadtxt(find(folder, f"{name}.txt"))

    def log_likelihood(x: np.ndarray) -> float:
        return likelihood(x, table)

    # Numba compiles at the first call, and that time belongs to no sampler.
    log_likelihood(np.ones(len(model.free_RVs)))
    with model:
        pm.Potential("likelihood", blackbox(log_likelihood)(pt.stack(model.free_RVs)))
    return Case(model, {}, quantiles=read_quantiles(folder, name), log_likelihood=log_likelihood)


@jit
def gaussian(residuals: np.ndarray, log10_sd: float) -> float:
    variance = 100.0**log10_sd
    return -0.5 * ((residuals**2).sum() / variance + residuals.size * np.log(2 * np.pi * variance))


# In both NIST problems, each coefficient lies between zero and twice NIST's far starting value.
MGH17: Box = {
    "b1": (0, 100),
    "b2": (0, 300),
    "b3": (-200, 0),
    "b4": (0, 2),
    "b5": (0, 4),
    "log10_sd": (-5, 1),
}


@jit
def mgh17_likelihood(x: np.ndarray, table: np.ndarray) -> float:
    b1, b2, b3, b4, b5, log10_sd = x
    t, y = table[:, 0], table[:, 1]
    return gaussian(b1 + b2 * np.exp(-b4 * t) + b3 * np.exp(-b5 * t) - y, log10_sd)


def mgh17(folder: Path) -> Case:
    """This is NIST's MGH17, from Osborne (1972).

    In a thin arm of the posterior, the two rates meet and the amplitudes cancel.
    """
    with _uniform(MGH17) as model:
        _share("arm", model["b2"] > 10)
    return _case(model, mgh17_likelihood, folder, "mgh17")


MGH10: Box = {"b1": (0, 4), "b2": (0, 800_000), "b3": (0, 50_000), "log10_sd": (-2, 5)}


@jit
def mgh10_likelihood(x: np.ndarray, table: np.ndarray) -> float:
    b1, b2, b3, log10_sd = x
    t, y = table[:, 0], table[:, 1]
    return gaussian(b1 * np.exp(b2 / (t + b3)) - y, log10_sd)


def mgh10(folder: Path) -> Case:
    """NIST's MGH10, from Meyer (1970), is a bent needle near one corner of the box."""
    return _case(_uniform(MGH10), mgh10_likelihood, folder, "mgh10")


# This is the box of PESTO's example.
TRANSFECTION: Box = {
    "log10_t0": (-2, 1),
    "log10_ktl_m0": (-5, 5),
    "log10_beta": (-5, 5),
    "log10_delta": (-5, 5),
    "log10_sd": (-2, 2),
}


@jit
def bateman(t: np.ndarray, first: float, second: float) -> np.ndarray:
    """Convolve two exponential decays, accurately even when their rates are equal."""
    gap = max(abs(first - second), 1e-100)
    return -np.exp(-min(first, second) * t) * np.expm1(-gap * t) / gap


@jit
def transfection_likelihood(x: np.ndarray, table: np.ndarray) -> float:
    t0, ktl_m0, beta, delta = 10 ** x[:4]
    hours, glow = table[:, 0], table[:, 1]
    return gaussian(ktl_m0 * bateman(np.maximum(hours - t0, 0), beta, delta) - glow, x[4])


def transfection(folder: Path) -> Case:
    """In the model of Leonhardt and others (2014), the decays of mRNA and protein can swap."""
    with _uniform(TRANSFECTION) as model:
        _share("side", model["log10_beta"] > model["log10_delta"])
    return _case(model, transfection_likelihood, folder, "transfection")


# Tau is the time from this day to the next periastron, in periods.
TAU_EPOCH = 58849.0
ORBIT: Box = {
    "log10_sma": (-3, 4),
    "ecc": (0, 1),
    "cos_inc": (-1, 1),
    "periastron": (0, 2 * np.pi),
    "node": (0, 2 * np.pi),
    "tau": (0, 1),
}


@jit
def on_sky(x: np.ndarray, day: float) -> tuple[float, float]:
    """Return the separation in mas, and the position angle in degrees."""
    log10_sma, ecc, cos_inc, periastron, node, tau, parallax, mass = x
    sma = 10**log10_sma
    mean = 2 * np.pi * (((day - TAU_EPOCH) / (365.25 * np.sqrt(sma**3 / mass)) - tau) % 1)
    anomaly = mean + 0.85 * ecc * np.sign(np.pi - mean)
    for _ in range(50):
        step = (anomaly - ecc * np.sin(anomaly) - mean) / (1 - ecc * np.cos(anomaly))
        anomaly -= step
        if abs(step) < 1e-9:
            break
    place = complex(np.cos(anomaly) - ecc, np.sqrt(1 - ecc**2) * np.sin(anomaly)) * np.exp(
        1j * periastron
    )
    along, across = place.real, place.imag * cos_inc
    return sma * parallax * np.hypot(along, across), np.degrees(node + np.arctan2(across, along))


@jit
def astrometry(x: np.ndarray, table: np.ndarray) -> float:
    if min(x[6], x[7]) <= 0:
        return -np.inf
    total = 0.0
    for day, seen_separation, separation_sd, seen_angle, angle_sd in table:
        separation, angle = on_sky(x, day)
        turn = (angle - seen_angle + 180) % 360 - 180
        total += ((separation - seen_separation) / separation_sd) ** 2 + (turn / angle_sd) ** 2
    return -0.5 * total


def gj504(folder: Path) -> Case:
    """Blunt and others (2017) fit 14 months of an orbit that takes centuries.

    The priors are orbitize's. Adding pi to both the node and the periastron leaves the track on
    the sky as it was.
    """
    with _uniform(ORBIT) as model:
        pm.Normal("parallax", 56.95, 0.26)
        pm.Normal("mass", 1.22, 0.08)
        _share("side", model["node"] > np.pi)
    return _case(model, astrometry, folder, "gj504")


# This is the PEtab collection's box.
BOEHM: Box = {
    f"log10_{name}": (-5, 5)
    for name in [
        "epo_decay",
        "export_hetero",
        "export_homo",
        "import_hetero",
        "import_homo",
        "phos",
        "sd_pa",
        "sd_pb",
        "sd_ra",
    ]
}
# These define Alexander's (1977) L-stable, diagonally implicit Runge-Kutta rule of order 3.
GAMMA = 0.435866521508459
STAGES = np.array(
    [
        [GAMMA, 0, 0],
        [(1 - GAMMA) / 2, GAMMA, 0],
        [(16 * GAMMA - 6 * GAMMA**2 - 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4, GAMMA],
    ]
)
NODES = STAGES.sum(1)


@jit
def boehm_residuals(x: np.ndarray, table: np.ndarray, steps: int = 5) -> np.ndarray:
    """Solve for the dimers AA, AB and BB, outside and then inside the nucleus.

    Amounts are per volume of cytoplasm. Conservation gives the free A and B, so each implicit
    stage is two equations in those two.
    """
    decay, export_hetero, export_homo, import_hetero, import_homo, phos = 10 ** x[:6]
    inward, outward = (
        (import_homo, import_hetero, import_homo),
        (export_homo, export_hetero, export_homo),
    )
    a = all_a = 207.6 * 0.693
    b = all_b = 207.6 - all_a
    y, base, change, stays = np.zeros(6), np.zeros(6), np.zeros((3, 6)), np.zeros(6)
    residuals = np.empty((3, len(table)))
    for row in range(len(table)):
        start = table[max(row - 1, 0), 0]
        h = (table[row, 0] - start) / steps
        for i in range(3):
            stays[i], stays[i + 3] = (
                1 / (1 + GAMMA * h * inward[i]),
                1 / (1 + GAMMA * h * outward[i]),
            )
        homo, hetero = stays[0] + (1 - stays[0]) * stays[3], stays[1] + (1 - stays[1]) * stays[4]
        for step in range(steps if row else 0):
            for stage in range(3):
                for i in range(6):
                    base[i] = y[i]
                    for earlier in range(stage):
                        base[i] += STAGES[stage, earlier] * change[earlier, i]
                rate = (
                    GAMMA
                    * h
                    * phos
                    * 1.25e-7
                    * np.exp(-decay * (start + h * (step + NODES[stage])))
                )
                mixed = hetero * base[1] + stays[4] * base[4]
                left_a = all_a - mixed - 2 * (homo * base[0] + stays[3] * base[3])
                left_b = all_b - mixed - 2 * (homo * base[2] + stays[5] * base[5])
                p, q = 2 * rate * homo, rate * hetero
                for _ in range(20):
                    f, g = a * (1 + p * a + q * b) - left_a, b * (1 + p * b + q * a) - left_b
                    fa, gb = 1 + 2 * p * a + q * b, 1 + 2 * p * b + q * a
                    det = fa * gb - q * q * a * b
                    da, db = (f * gb - g * q * a) / det, (g * fa - f * q * b) / det
                    a, b = a - da, b - db
                    if abs(da) + abs(db) < 1e-4:
                        break
                for i, pairs in enumerate((a * a, a * b, b * b)):
                    arrived = base[i] + rate * pairs
                    change[stage, i] = (stays[i] * arrived - base[i]) / GAMMA
                    inside = stays[i + 3] * (base[i + 3] + (1 - stays[i]) * arrived)
                    change[stage, i + 3] = (inside - base[i + 3]) / GAMMA
            for i in range(6):
                y[i] = base[i] + GAMMA * change[2, i]
        active_a, active_b = y[1] + 2 * 0.107 * y[0], y[1] + 2 * 0.893 * y[2]
        seen_a, seen_b = active_a + 0.107 * a, active_b + 0.893 * b
        for i, part in enumerate(
            (active_a / seen_a, active_b / seen_b, seen_a / (seen_a + seen_b))
        ):
            residuals[i, row] = 100 * part - table[row, i + 1]
    return residuals


@jit
def boehm_likelihood(x: np.ndarray, table: np.ndarray) -> float:
    residuals = boehm_residuals(x, table)
    total = (
        gaussian(residuals[0], x[6]) + gaussian(residuals[1], x[7]) + gaussian(residuals[2], x[8])
    )
    return total if np.isfinite(total) else -np.inf


def boehm(folder: Path) -> Case:
    """Boehm and others (2014) model STAT5 dimers. The data bound two rates on one side only."""
    return _case(_uniform(BOEHM), boehm_likelihood, folder, "boehm")


# This is the PEtab collection's box.
SNEYD: Box = {
    f"log10_{name}": (-3, 5)
    for name in [
        "k1",
        "k2",
        "k3",
        "k4",
        "k_1",
        "k_2",
        "k_3",
        "k_4",
        "l2",
        "l4",
        "l6",
        "l_2",
        "l_4",
        "l_6",
    ]
}
SNEYD["log10_sd"] = (-5, 3)


@numba.njit(fastmath=True, inline="always")
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(6):
        a, b, c, d, e, f = left[i, 0], left[i, 1], left[i, 2], left[i, 3], left[i, 4], left[i, 5]
        for j in range(6):
            first = a * right[0, j] + b * right[1, j] + c * right[2, j]
            out[i, j] = first + d * right[3, j] + e * right[4, j] + f * right[5, j]


@numba.njit(fastmath=True)
def exponential(rates: np.ndarray, out: np.ndarray, spare: np.ndarray) -> None:
    """Exponentiate a 6 x 6 rate matrix, which is overwritten, by a Taylor series and squaring."""
    fastest = 1.0
    for i in range(6):
        fastest = max(fastest, -rates[i, i])
    doublings = int(np.log2(fastest) + 5) // 2
    rates *= 0.25**doublings
    out[:] = 0
    for order in range(5, 0, -1):
        multiply(rates, out, spare)
        for i in range(6):
            for j in range(6):
                out[i, j] = spare[i, j] * (1 / order) + (i == j)
    for _ in range(doublings):
        multiply(out, out, spare)
        multiply(spare, spare, out)


@jit
def sneyd_residuals(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    k1, k2, k3, k4, k_1, k_2, k_3, k_4, l2, l4, l6, l_2, l_4, l_6 = 10 ** x[:14]
    l1, l3, l5 = k_1 * l2 / (k1 * l_2), k_2 * l4 / (k2 * l_4), k_4 * l6 / (k4 * l_6)
    rest, opened, active, shut, inactive_1, inactive_2 = 0, 1, 2, 3, 4, 5
    rates, step, spare = np.empty((6, 6)), np.empty((6, 6)), np.empty((6, 6))
    residuals, states = np.empty((len(table), 15)), np.zeros((16, 6))
    states[0, rest] = 1
    for row in range(len(table)):
        ip3, ca = table[row, 0], table[row, 1]
        rates[:] = 0
        for source, target, there, back in (
            (
                rest,
                opened,
                ip3 * (k2 * l3 + l4 * ca) / (l3 + ca * (1 + l3 / l1)),
                (k_2 + l_4 * ca) / (1 + ca / l5),
            ),
            (rest, inactive_1, (k1 * l1 + l2) * ca / (l1 + ca * (1 + l1 / l3)), k_1 + l_2),
            (opened, active, (k4 * l5 + l6) * ca / (l5 + ca), l1 * (k_4 + l_6) / (l1 + ca)),
            (active, inactive_2, (k1 * l1 + l2) * ca / (l1 + ca), k_1 + l_2),
            (opened, shut, k3 * l5 / (l5 + ca), k_3),
        ):
            rates[source, target], rates[target, source] = 0.07 * there, 0.07 * back
            rates[source, source] -= 0.07 * there
            rates[target, target] -= 0.07 * back
        exponential(rates, step, spare)
        for t in range(15):
            residuals[row, t] = (0.9 * states[t, active] + 0.1 * states[t, opened]) ** 4 - table[
                row, t + 2
            ]
            for j in range(6):
                total = 0.0
                for i in range(6):
                    total += states[t, i] * step[i, j]
                states[t + 1, j] = total
    return residuals.reshape(1, -1)


@jit
def sneyd_likelihood(x: np.ndarray, table: np.ndarray) -> float:
    return gaussian(sneyd_residuals(x, table), x[14])


def sneyd(folder: Path) -> Case:
    """Sneyd and Dufour (2002) model an IP3 receptor. The data fix only blends of its rates."""
    return _case(_uniform(SNEYD), sneyd_likelihood, folder, "sneyd")
