"""pyPESTO's 95% profile intervals, as JSON. `petab_profiles.py` runs this in the rival's Python.

Arguments: the problem's YAML file, and a folder for AMICI's compiled model.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np
import pypesto.optimize
import pypesto.petab
import pypesto.profile

path, folder = map(Path, sys.argv[1:])
importer = pypesto.petab.PetabImporter.from_yaml(
    path, output_folder=str(folder / path.stem), model_name=path.stem
)
problem = importer.create_problem()
problem.set_x_guesses([importer.petab_problem.x_nominal_scaled])
optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
result = pypesto.optimize.minimize(problem, optimiser, n_starts=1, progress_bar=False)
result = pypesto.profile.parameter_profile(problem, result, optimiser, progress_bar=False)
ratio = pypesto.profile.chi2_quantile_to_ratio(0.95)
intervals = {}
for index in problem.x_free_indices:
    profile = result.profile_result.list[0][index]
    ends = pypesto.profile.calculate_approximate_ci(
        profile.x_path[index], profile.ratio_path, ratio
    )
    unscaled = {"lin": np.array, "log": np.exp, "log10": lambda x: 10 ** np.array(x)}
    intervals[problem.x_names[index]] = unscaled[problem.x_scales[index]](ends).tolist()
print(json.dumps(intervals))
