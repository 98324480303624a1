"""A first `simulate` beside a first `diffeqsolve` of the same model, each in a fresh process.

Caches of compiled code are empty, and jaxrn's is on, so it pays for writing. Both sides have
bytecode, float64, Tsit5 and rtol 1e-8. The rival's field is written out; jaxrn parses text, on the
clock. "Call" starts once JAX, diffrax and `import jaxrn` have loaded, so it counts all that jaxrn
imports later. "Process" is everything. The rival gives up reverse mode, so as to compile less.
"""

import json
import sys
import tempfile
import time

# Model text, the last time, the start, and the same equations for diffrax.
MODELS = {
    "SIR": (
        "S + I -> 2 I @ b; I -> R @ g; b = 1; g = 0.3; S = 0.99; I = 0.01",
        40,
        [0.99, 0.01, 0],
        lambda s, i, r: [-s * i, s * i - 0.3 * i, 0.3 * i],
    ),
    "Brusselator": (
        "0 -> X @ a; X -> Y @ b; 2 X + Y -> 3 X @ 1; X -> 0 @ 1; a = 1; b = 3; X = 1; Y = 1",
        20,
        [1, 1],
        lambda x, y: [1 - 4 * x + x * x * y, 3 * x - x * x * y],
    ),
    "Repressilator": (
        "; ".join(
            [f"M{i} = {i}; P{i} = 1" for i in range(3)]
            + [
                f"0 -> M{i} @ a / (1 + P{(i - 1) % 3}^2); M{i} -> 0 @ 1; "
                f"M{i} -> M{i} + P{i} @ b; P{i} -> 0 @ b"
                for i in range(3)
            ]
            + ["a = 50; b = 2"]
        ),
        30,
        [0, 1, 1, 1, 2, 1],
        lambda *x: [
            slope
            for i in (0, 2, 4)
            for slope in (50 / (1 + x[i - 1] ** 2) - x[i], 2 * (x[i] - x[i + 1]))
        ],
    ),
}
TIMES = 101
OTHER_TIMES = (37, 150, 1000)


def by_jaxrn(model):
    import jaxrn

    net = jaxrn.parse(MODELS[model][0])
    return lambda ts: jaxrn.simulate(net, ts).ys


def by_diffrax(model):
    import diffrax
    import jax.numpy as jnp
    import numpy as np

    _, _, start, slopes = MODELS[model]
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(slopes(*y)))
    return lambda ts: (
        diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(scan_kind="lax"),
            0.0,
            float(ts[-1]),
            None,
            np.array(start, float),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
            adjoint=diffrax.ForwardMode(),
        ).ys
    )


def child(program, model):
    if program == "jaxrn":
        import jaxrn  # noqa: F401
    import diffrax  # noqa: F401
    import numpy as np

    end = MODELS[model][1]
    began = time.perf_counter()
    solve = by_jaxrn(model) if program == "jaxrn" else by_diffrax(model)
    last = np.asarray(solve(np.linspace(0, end, TIMES)))[-1]
    laps = [time.perf_counter()]
    for count in OTHER_TIMES if program == "jaxrn" else ():
        solve(np.linspace(0, end, count))
        laps.append(time.perf_counter())
    other = max(np.diff(laps), default=None)
    print(json.dumps({"call": laps[0] - began, "other": other, "last": last.tolist()}))


def main():
    import compileall
    from pathlib import Path

    import numpy as np
    from common import options, process, show

    import jaxrn

    given = options(__doc__, rounds={"type": int, "default": 3})
    compileall.compile_dir(Path(jaxrn.__file__).parent, quiet=2)  # as pip does

    def run(program, model, folder):
        settings = {"JAX_ENABLE_COMPILATION_CACHE": "1", "JAXRN_CACHE_DIR": folder}
        seconds, _, printed = process(
            __file__, "child", program, model, JAX_ENABLE_X64="1", **settings
        )
        return json.loads(printed) | {"process": seconds}

    programs = ["jaxrn", "diffrax"]
    rows = []
    for model in list(MODELS)[: 1 if given.quick else None]:
        runs = {program: [] for program in programs}
        for _ in range(1 if given.quick else given.rounds):  # turn and turn about
            with tempfile.TemporaryDirectory() as folder:
                for program in programs:
                    runs[program].append(run(program, model, folder))
        ours = runs["jaxrn"]
        row = {"model": model}
        for program, own in runs.items():
            np.testing.assert_allclose(own[0]["last"], ours[0]["last"], rtol=1e-4)
            for part in ("call", "process"):
                row[f"{program} {part}, s"] = np.median([each[part] for each in own])
        rows.append(row | {"other times, ms": 1000 * np.median([each["other"] for each in ours])})
    show(rows)


if sys.argv[1:2] == ["child"]:
    child(*sys.argv[2:])
else:
    main()
