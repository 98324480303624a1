"""AMICI's side of petab_speed.py, which runs this in AMICI's own interpreter.

It takes a problem's YAML file and a folder for the compiled model. Each line of input is a JSON
request for one gradient, and is answered by a line of output.
"""

import json
import logging
import os
import sys
import time
from pathlib import Path

MOST_STEPS = 20_000
LEAST_ADJOINT_ATOL = 1e-12  # below it, the backward solve of Bachmann's problem crawls

answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)  # the compiler prints too


def answer(**values):
    print(json.dumps(values), file=answers, flush=True)


def main(path, folder):
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials import RDataReporting, SensitivityMethod, SensitivityOrder
    from amici.sim.sundials.petab.v1 import simulate_petab
    from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping

    logging.disable(logging.WARNING)
    began = time.perf_counter()
    was_built = Path(folder).exists()
    problem = petab.Problem.from_yaml(path)
    model = import_petab_problem(
        problem, output_dir=folder, model_name=Path(folder).name, verbose=logging.ERROR
    )
    mapping = create_parameter_mapping(
        petab_problem=problem, simulation_conditions=None, scaled_parameters=True, amici_model=model
    )
    scales = problem.parameter_df.loc[problem.x_free_ids, "parameterScale"]
    answer(seconds=time.perf_counter() - began, was_built=was_built, scales=scales.to_dict())

    edatas = None
    for request in map(json.loads, sys.stdin):
        solver = model.create_solver()
        solver.set_relative_tolerance(request["rtol"])
        solver.set_absolute_tolerance(request["atol"])
        solver.set_absolute_tolerance_b(max(request["atol"], LEAST_ADJOINT_ATOL))
        solver.set_max_steps(MOST_STEPS)
        solver.set_max_steps_backward_problem(MOST_STEPS)
        solver.set_sensitivity_order(SensitivityOrder.first)
        solver.set_sensitivity_method(SensitivityMethod[request["mode"]])
        solver.set_return_data_reporting_mode(RDataReporting.likelihood)
        began = time.perf_counter()
        result = simulate_petab(
            problem,
            amici_model=model,
            solver=solver,
            edatas=edatas,
            parameter_mapping=mapping,
            scaled_gradients=True,
        )
        edatas = result["edatas"]
        answer(
            seconds=time.perf_counter() - began,
            solver_seconds=sum(run["cpu_time_total"] for run in result["rdatas"]) / 1000,
            value=result["llh"],
            gradient=result["sllh"],
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
