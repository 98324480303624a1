"""The twelve settings of Truman-Williams and Minas's paper, and four other models."""

import numpy as np

import jaxrn
from jaxrn import models

_NFKB = ("Nc", "Ic", "NIc", "Nn", "In", "NIn", "Im", "Kn", "Ka", "Am", "A")
_NFKB_STARTS = {
    1.5: (0.0059, 0.0119, 0.0096, 0.0639, 0.0001, 0.0002, 0.0001, 0.0368, 0.0083, 0.0001, 0.0117),
    3.66: (0.0065, 0.0289, 0.0611, 0.0111, 0.0010, 0.0005, 0.0002, 0.0071, 0.0034, 0.0001, 0.0139),
}

REPRESSILATOR = """size = 200
0 -> M1 @ a / (1 + P3^2); M1 -> 0 @ 1; M1 -> M1 + P1 @ b; P1 -> 0 @ b
0 -> M2 @ a / (1 + P1^2); M2 -> 0 @ 1; M2 -> M2 + P2 @ b; P2 -> 0 @ b
0 -> M3 @ a / (1 + P2^2); M3 -> 0 @ 1; M3 -> M3 + P3 @ b; P3 -> 0 @ b
a = 12; b = 1; M1 = 3; P1 = 2"""
SELKOV = "size = 500; 0 -> Y @ 0.6; Y -> X @ 0.08 + X^2; X -> 0 @ 1; X = 1; Y = 1"
SCHLOGL = "2 X <-> 3 X @ 0.015, 1.667e-5; 0 <-> X @ 200, 3.5; X = 250"
THREE_STATES = """size = 80
0 -> X @ 0.3 + 3 / (1 + Y^4 + Z^4); X -> 0 @ 1
0 -> Y @ 0.3 + 3 / (1 + X^4 + Z^4); Y -> 0 @ 1
0 -> Z @ 0.3 + 3 / (1 + X^4 + Y^4); Z -> 0 @ 1
X = 1.05; Y = 1; Z = 1"""


def settings():
    """Each as name: (network, times, the paper's reference starts if it gives them)."""
    cycles, found = 6.3 * np.array([1, 3, 5, 7]) + 0.5, {}
    for b in (1.7, 2, 2.3):
        start = {} if b == 2.3 else {"A": 0.8, "B": 1.5}
        found[f"brusselator {b}"] = models.brusselator(b=b, **start), cycles, None
    for k1 in (6, 6.6, 7):
        start = {} if k1 == 7 else {"X1": 3.822, "X2": 3.846, "X3": 5.14}
        found[f"smallest_hopf {k1}"] = models.smallest_hopf(k1=k1, **start), [4, 10, 16, 22], None
    for tnf in (1.5, 3.66, 10):
        start = dict(zip(_NFKB, _NFKB_STARTS.get(tnf, ()), strict=False))
        found[f"nfkb {tnf}"] = models.nfkb(TNF=tnf, **start), 6126 * np.arange(4) + 300, None
    return found | {
        "toggle_switch": (
            models.toggle_switch(),
            [0.5, 2, 5, 9.5],
            [(0.3067, 0.4311), (0.4311, 0.3067)],
        ),
        "cell_cycle": (models.cell_cycle(), [0.5, 10, 50, 100], [(0.93, 0.91), (0.84, 0.99)]),
        "somitogenesis": (
            models.somitogenesis(),
            [10, 25, 50, 100],
            [(1.15, 1.7467, 6.2333, 0.4933), (1.2, 1.7067, 6.09, 0.48)],
        ),
        "repressilator": (jaxrn.parse(REPRESSILATOR), [3, 15, 35, 60], None),
        "selkov": (jaxrn.parse(SELKOV), [3, 20, 40, 70], None),
        "schlogl": (jaxrn.parse(SCHLOGL), [0.5, 2, 5, 10], None),
        "three states": (jaxrn.parse(THREE_STATES), [0.5, 2, 5, 20], None),
    }
