import sys
from pathlib import Path

# The strategies, oracle and properties are shared with the long run, experiments/campaign.py.
sys.path.append(str(Path(__file__).parents[2] / "experiments"))
