"""Memory and cost per path of large ensembles that keep running summaries."""

from common import options, process, show

PROGRAM = """
import sys, time, numpy as np, jaxrn
run = lambda n: jaxrn.simulate(
    jaxrn.models.toggle_switch(), np.linspace(0, 1, 11), "ssa", n, 0, keep="summary", progress=False
)
run(2048)
began = time.perf_counter()
run(int(sys.argv[1]))
print(time.perf_counter() - began)
"""
rows = []
for paths in [100] if options(__doc__).quick else [10**4, 10**5, 10**6]:
    _, megabytes, seconds = process("-c", PROGRAM, paths)
    rows.append(
        {"paths": f"{paths:,}", "µs a path": 1e6 * float(seconds) / paths, "peak MB": megabytes}
    )
show(rows)
