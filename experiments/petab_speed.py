"""The gradient of a PEtab problem's log likelihood beside AMICI's, at equal error on one core.

Give --problems the YAML files of format 1 problems, such as those of the PEtab benchmark
collection, and --amici a Python that has `amici[petab]`. Without it, only our side is timed.
"""

import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import HERE, options, petab_example, show, timed

import jaxrn

USUAL_DIGITS = 8  # of AMICI's rtol
DIGITS = range(4, 11)
ATOL_SHARES = (1e-4, 1e-8)  # of its rtol
REFERENCES = ((1e-12, 1e-16), (1e-12, 1e-14), (1e-11, 1e-14), (1e-11, 1e-12), (1e-10, 1e-12))
LOG_OF_BASE = {"log": 1.0, "log10": np.log(10)}


class Run(NamedTuple):
    seconds: float
    error: float
    settings: dict


class Amici:
    def __init__(self, python, path, builds):
        folder = Path(builds) / path.parent.name
        command = [python, HERE / "petab_amici.py", path, folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.child = subprocess.Popen(command, text=True, **pipes)
        self.loading = self.answer()
        self.first = self.ask({"mode": "forward", "rtol": 1e-8, "atol": 1e-12})
        for rtol, atol in REFERENCES:  # the tightest tolerances at which it succeeds
            self.reference = self.ask({"mode": "forward", "rtol": rtol, "atol": atol})
            if np.isfinite(self.reference["value"]) and self.reference["gradient"]:
                print(f"The reference is AMICI's forward mode at rtol {rtol} and atol {atol}.")
                return
        raise SystemExit(f"AMICI could not solve {path} at any of the reference's tolerances.")

    def answer(self):
        line = self.child.stdout.readline()
        if not line:
            raise SystemExit(f"AMICI failed. To see why, run {self.child.args}.")
        return json.loads(line)

    def ask(self, settings):
        print(json.dumps(settings), file=self.child.stdin, flush=True)
        return self.answer()

    def error(self, gradient):
        """Over the largest entry, on the scales of the parameter table. Infinite for a failure."""
        right = self.reference["gradient"]
        if not gradient:
            return np.inf
        gap = np.max([abs(gradient[id] - right[id]) for id in right])
        return float(np.nan_to_num(gap / max(map(abs, right.values())), nan=np.inf))

    def run(self, mode, digits, share):
        settings = {"mode": mode, "rtol": 10.0**-digits, "atol": share * 10.0**-digits}
        answer = self.ask(settings)
        return Run(answer["solver_seconds"], self.error(answer["gradient"]), settings)

    def tuned(self, error):
        """Its fastest run at the usual rtol, and its fastest that is as accurate as asked.

        If none is, then its fastest at the tightest tolerance.
        """
        series = [(mode, share) for mode in ("forward", "adjoint") for share in ATOL_SHARES]
        usual = [(self.run(mode, USUAL_DIGITS, share), mode, share) for mode, share in series]
        usual.sort(key=lambda entry: entry[0].seconds)
        usual = [entry for entry in usual if np.isfinite(entry[0].error)]
        enough, tightest = [], []
        for run, mode, share in usual:
            digits = USUAL_DIGITS
            while run.error > error and digits < DIGITS[-1]:
                if any(other.seconds < run.seconds for other in enough):
                    break
                run = self.run(mode, digits := digits + 1, share)
            if error < run.error < np.inf and digits == DIGITS[-1]:
                tightest.append(run)
            while run.error <= error:
                enough.append(run)
                if not DIGITS[0] < digits <= USUAL_DIGITS:
                    break
                run = self.run(mode, digits := digits - 1, share)
        return usual[0][0], min(enough or tightest or [usual[0][0]], key=lambda run: run.seconds)


def first_gradient(path):
    """A function for the value and gradient at the nominal values, and what its first call gave."""
    import jax

    net, data = jaxrn.load_petab(path)
    names = [prior.name for prior in net._structure.priors]
    nominal = np.array([net.params[name] for name in names])

    @jax.jit
    @jax.value_and_grad
    def both(values):
        return jaxrn.log_likelihood(net.replace(dict(zip(names, values, strict=True))), data)

    value, gradient = jax.device_get(both(nominal))
    slopes = dict(zip(names, zip(nominal, gradient, strict=True), strict=True))
    return lambda: both(nominal), float(value), slopes


def cpu_seconds(function):
    """AMICI's own clock counts these too."""
    began = time.process_time()
    timed(function)
    return time.process_time() - began


def on_scales(slopes, scales):
    return {
        id: slope * (value * LOG_OF_BASE[scales[id]] if scales[id] in LOG_OF_BASE else 1)
        for id, (value, slope) in slopes.items()
    }


def compared(path, python, builds, rounds):
    first, (ours, value, slopes) = timed(lambda: first_gradient(path))
    row = {"Problem": path.parent.name, "Parameters": len(slopes), "Our first, s": first}
    if python is None:
        return row | {"Ours, ms": 1000 * min(cpu_seconds(ours) for _ in range(rounds))}
    amici = Amici(python, path, builds)
    if not np.isclose(value, amici.reference["value"], rtol=1e-6):
        raise SystemExit(f"{path}: we give {value}, and AMICI {amici.reference['value']}.")
    error = amici.error(on_scales(slopes, amici.loading["scales"]))
    usual, equal = amici.tuned(error)

    def one_round():
        theirs = (amici.ask(run.settings)["solver_seconds"] for run in (equal, usual))
        return cpu_seconds(ours), *theirs

    ms, equal_ms, usual_ms = 1000 * np.median([one_round() for _ in range(rounds)], axis=0)
    amici.child.communicate()
    waited = amici.loading["seconds"] + amici.first["seconds"]
    return row | {
        "AMICI's first, s": f"{waited:.1f}" + " (built before)" * amici.loading["was_built"],
        "Ours, ms": ms,
        "Our error": error,
        "AMICI, ms": equal_ms,
        "Its error": equal.error,
        "Its settings": "{mode}, {rtol:.0e}, {atol:.0e}".format(**equal.settings),
        "Times faster": equal_ms / ms,
        "At 1e-8, ms": usual_ms,
        "Error at 1e-8": usual.error,
        "Mode at 1e-8": usual.settings["mode"],
        "Times faster at 1e-8": usual_ms / ms,
    }


def main():
    chosen = options(
        __doc__,
        problems={"nargs": "+", "type": Path, "help": "YAML files; by default, the manual's"},
        amici={"help": "a Python interpreter that has AMICI"},
        builds={"help": "a folder in which to keep AMICI's compiled models"},
    )
    if not chosen.quick and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # AMICI inherits this
    rounds = 1 if chosen.quick else 5
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for path in chosen.problems or [petab_example(folder)]:
            rows.append(compared(path.resolve(), chosen.amici, chosen.builds or folder, rounds))
            show(rows[-1:])
    for column in ("Times faster", "Times faster at 1e-8") if chosen.amici else ():
        ratios = [row[column] for row in rows]
        mean = statistics.geometric_mean(ratios)
        print(f"{column}: {mean:.2f} in the geometric mean, and at least {min(ratios):.2f}")


if __name__ == "__main__":
    main()
