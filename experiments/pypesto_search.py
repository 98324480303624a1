"""The rival's side of petab_search.py, for an interpreter that has AMICI, pyPESTO and Fides.

Its argument is a job in JSON. It writes a line for each start, until its CPU time runs out.
"""

import json
import logging
import signal
import sys
from pathlib import Path

import numpy as np
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab

job = json.loads(Path(sys.argv[1]).read_text())
logging.disable(logging.CRITICAL)
tables = petab.Problem.from_yaml(job["problem"])
importer = pypesto.petab.PetabImporter(tables, output_folder=job["build"], model_name=job["name"])
objective = importer.create_objective_creator().create_objective(verbose=False)
objective.amici_solver.set_relative_tolerance(job["rtol"])
objective.amici_solver.set_absolute_tolerance(job["atol"])
problem = importer.create_problem(objective)

free = [problem.x_names[i] for i in problem.x_free_indices]
scales = tables.parameter_df.loc[free, petab.PARAMETER_SCALE]
starts = np.transpose([petab.scale(np.array(job["starts"][n]), scales[n]) for n in free])
options = {"maxiter": job["iterations"], "fatol": job["tolerance"]}

signal.setitimer(signal.ITIMER_PROF, job["seconds"])  # whose signal ends the process
with open(job["ends"], "w", buffering=1) as ends:
    for x in starts:
        end = pypesto.optimize.FidesOptimizer(options=options, verbose=logging.CRITICAL).minimize(
            problem=problem,
            x0=np.clip(x, problem.lb, problem.ub),
            id="0",
            optimize_options=pypesto.optimize.OptimizeOptions(allow_failed_starts=True),
        )
        print(float(end.fval), end.n_grad or 0, file=ends)
